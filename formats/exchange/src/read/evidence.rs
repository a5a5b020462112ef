//! What the look of names says of them. `docs/inputs.md` gives the order in which readers weigh this.

use std::sync::LazyLock;

use regex::Regex;

use crate::headers::{self, plain};

/// A column is judged by this many of its first values.
pub(super) const SAMPLE: usize = 200;

macro_rules! pattern {
    ($(#[$comment:meta])* $name:ident = $($text:literal)+) => {
        $(#[$comment])*
        static $name: LazyLock<Regex> = LazyLock::new(|| Regex::new(concat!($($text),+)).expect("a valid pattern"));
    };
}

pattern!(BARCODE = r"[ACGT]{10}");
pattern!(ACCESSION = r"^(ENS[A-Z]*[GT]\d{6}|FBgn\d|WBGene\d|AT\dG\d{5}|chr\w+[:_-]\d+-\d+)");
pattern!(CELL_WORD = r"^(?i:(cell|barcode|sample|spot|gsm)s?[ _.-]?(\d|$|id|name|index))");
pattern!(FEATURE_WORD = r"^(?i:(gene|feature|peak|symbol)s?[ _.-]?(\d|$|id|name|symbol))");
pattern!(
    /// Genes that almost any expression table lists.
    COMMON_GENE = r"(?i)(^|_)(ACTB|GAPDH|MALAT1|B2M|EEF1A1|A1BG|Xkr4|CD3E|CD79A|NKG7|LYZ|RP[LS]\d+|MT-\w+|\d{7}\w\d\dRik)$"
);
pattern!(
    /// Plain headers of numbers that describe a cell. No gene has such a symbol.
    ABOUT_CELLS = r"^(n(counts?|genes?|umis?|features?|reads?)(rna|adt|atac|sct|spatial|bycounts)?"
        r"|total(counts|umis?|reads|features|genes)\w*|(pct|percent)(counts|mt|mito|ribo|rb|reads)\w*|log1p\w+"
        r"|(seurat)?clusters?|clusterid|(leiden|louvain)\w*|\w*snnres\d*|celltype|label|sizefactors?|doubletscores?"
        r"|sscore|g2mscore|x?(umap|tsne)[123xy]|[xyz](centroid|coord|pos)\w*|cent(er|roid)[xyz]|array(row|col)"
        r"|pxl\w+infullres|intissue|(cell|nucleus)?(area|volume)|fov|age|sex|day|time|timepoint|replicate|well"
        r"|index|unnamed\d+)$"
);
pattern!(
    /// Plain headers of numbers that describe a feature.
    ABOUT_FEATURES = r"^(chr|chrom|chromosome|seqnames|start|end|stop|strand|width|(gene|effective|exon)?length"
        r"|gc|gccontent|entrez(gene)?(id)?|geneid|mean|basemean|ncells|ncounts|index|unnamed\d+)$"
);

/// The rows in which htseq-count and STAR list the reads that they did not assign.
const READ_SUMMARIES: [&str; 13] = [
    "__no_feature",
    "__ambiguous",
    "__too_low_aQual",
    "__not_aligned",
    "__alignment_not_unique",
    "no_feature",
    "too_low_aQual",
    "not_aligned",
    "alignment_not_unique",
    "N_unmapped",
    "N_multimapping",
    "N_noFeature",
    "N_ambiguous",
];

pub(super) fn is_read_summary(name: &str) -> bool {
    READ_SUMMARIES.contains(&name)
}

/// Whether most of `names` pass `test`.
pub(super) fn most<S: AsRef<str>>(names: &[S], test: impl Fn(&str) -> bool) -> bool {
    2 * names.iter().filter(|name| test(name.as_ref())).count() > names.len()
}

pub(super) fn is_accession(name: &str) -> bool {
    ACCESSION.is_match(name)
}

/// Whether a text is one of Cell Ranger's types of feature.
pub(super) fn is_feature_type(text: &str) -> bool {
    ["Gene Expression", "Peaks", "Custom"].contains(&text) || text.ends_with(" Capture")
}

/// Whether a name is a barcode or an accession, and so neither a header nor a description.
pub(super) fn is_code(name: &str) -> bool {
    BARCODE.is_match(name) || is_accession(name)
}

/// Whether a name is a word of a text corpus, where "cluster" and "age" are features like any other.
pub(super) fn is_word(name: &str) -> bool {
    name.chars().all(char::is_lowercase)
}

pub(super) fn is_total(name: &str) -> bool {
    ["total", "totals", "sum", "grandtotal"].contains(&plain(name).as_str())
}

pub(super) fn describes_cells(header: &str) -> bool {
    ABOUT_CELLS.is_match(&plain(header)) || headers::SAMPLE.fits(header) || headers::CELL.fits(header)
}

pub(crate) fn describes_features(header: &str) -> bool {
    ABOUT_FEATURES.is_match(&plain(header))
}

/// Whether the values count up from 0 or from 1.
pub(super) fn are_row_numbers<S: AsRef<str>>(values: &[S]) -> bool {
    let counts_from =
        |first: usize| values.iter().zip(first..).all(|(value, row)| value.as_ref().parse() == Ok(row));
    !values.is_empty() && (counts_from(0) || counts_from(1))
}

/// Whether a column with this header holds row names, even if they are numbers.
pub(crate) fn heads_names(header: &str) -> bool {
    let is_word =
        (CELL_WORD.is_match(header) || FEATURE_WORD.is_match(header)) && !header.contains(char::is_numeric);
    let roles = [headers::CELL, headers::FEATURE_ID, headers::SYMBOL, headers::FEATURE];
    ["", "index"].contains(&header)
        || roles.iter().any(|role| role.fits(header))
        || (is_word && header.len() < 16)
}

/// Whether the names are accessions, or include a well-known gene.
pub(crate) fn are_genes<S: AsRef<str>>(names: &[S]) -> bool {
    most(names, is_accession) || names.iter().any(|name| COMMON_GENE.is_match(name.as_ref()))
}

/// +1 if the names look like cells, −1 if like features, otherwise 0.
pub(super) fn vote<S: AsRef<str>>(names: &[S]) -> i32 {
    let are_cells = most(names, |name| BARCODE.is_match(name) || CELL_WORD.is_match(name));
    i32::from(are_cells) - i32::from(are_genes(names) || most(names, |name| FEATURE_WORD.is_match(name)))
}
