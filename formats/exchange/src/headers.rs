//! What the header of a column says of its contents. Letter case and punctuation do not count.

use std::path::Path;

use topicstream_store::{Error, Result, listing};

/// A header in lower case, with only its letters and digits.
pub fn plain(header: &str) -> String {
    header.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The plain headers that a kind of column goes by, the most telling first.
#[derive(Clone, Copy)]
pub struct Role(&'static [&'static str]);

impl Role {
    /// Whether `header` is one of them.
    pub fn fits(self, header: &str) -> bool {
        self.0.contains(&plain(header).as_str())
    }

    /// The place of the most telling of `headers`.
    pub fn find<S: AsRef<str>>(self, headers: impl IntoIterator<Item = S>) -> Option<usize> {
        let rank = |(at, header): (usize, S)| {
            let header = plain(header.as_ref());
            Some((self.0.iter().position(|known| *known == header)?, at))
        };
        headers.into_iter().enumerate().filter_map(rank).min().map(|found| found.1)
    }

    /// The place of the column that the user has `given`, which must exist, or else of the most telling.
    pub fn choose(self, headers: &[String], given: Option<&String>, path: &Path) -> Result<Option<usize>> {
        given.map_or_else(|| Ok(self.find(headers)), |given| required(headers, given, path).map(Some))
    }
}

/// The place of the column `name`. Without an exact match, a sole match in another letter case counts.
pub fn named(headers: &[String], name: &str) -> Option<usize> {
    let lower = name.to_lowercase();
    let mut alike = (0..headers.len()).filter(|&at| headers[at].to_lowercase() == lower);
    headers
        .iter()
        .position(|header| header == name)
        .or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

/// Like [`named`], for a column that the table at `path` must have.
pub fn required(headers: &[String], name: &str, path: &Path) -> Result<usize> {
    let missing = || {
        Error::input(path, format!("has no column {name:?}"), format!("its columns are {}", listing(headers)))
    };
    named(headers, name).ok_or_else(missing)
}

/// The names of cells. Those that are unique across samples come before barcodes.
pub const CELL: Role = Role(&[
    "cell",
    "cellid",
    "cellname",
    "cellnames",
    "obsnames",
    "obsid",
    "indexlevel0",
    "cellindex",
    "barcodesublibid",
    "barcode",
    "barcodes",
    "bcwells",
    "cellbarcode",
    "spot",
    "spotid",
    "somadim0",
    "somajoinid",
]);
/// What a cell was taken from or sequenced with. Barcodes repeat between these.
pub const SAMPLE: Role = Role(&[
    "sample",
    "batch",
    "donor",
    "donorid",
    "sampleid",
    "samplename",
    "origident",
    "patient",
    "patientid",
    "library",
    "libraryid",
    "lane",
    "plate",
    "condition",
]);
/// What kind of cell a cell is.
pub const CELL_TYPE: Role = Role(&[
    "celltype",
    "celltypes",
    "annotation",
    "cluster",
    "clusters",
    "seuratclusters",
    "leiden",
    "louvain",
]);
/// Stable ids of features.
pub const FEATURE_ID: Role = Role(&[
    "ensemblid",
    "ensemblids",
    "ensemblgeneid",
    "ensembl",
    "geneids",
    "featureid",
    "geneid",
    "accession",
    "id",
]);
/// Gene symbols.
pub const SYMBOL: Role = Role(&[
    "genesymbols",
    "genesymbol",
    "featurename",
    "genename",
    "genenames",
    "symbol",
    "symbols",
    "hgncsymbol",
    "mgisymbol",
    "externalgenename",
    "geneshortname",
    "realgenename",
]);
/// Names of features that may be ids or symbols.
pub const FEATURE: Role =
    Role(&["feature", "gene", "varnames", "features", "genes", "peak", "peaks", "name"]);
/// The type of a feature, such as "Gene Expression".
pub const FEATURE_TYPE: Role = Role(&["featuretypes"]);
/// A type of some sort, which only its values can show to be that.
pub const ANY_TYPE: Role = Role(&["type", "featuretype"]);
/// A feature's reference genome.
pub const GENOME: Role = Role(&["genome"]);
/// The three columns of an interval.
pub const INTERVAL: [Role; 3] = [
    Role(&["chr", "chrom", "chromosome", "seqnames"]),
    Role(&["start", "chromstart"]),
    Role(&["end", "chromend", "stop"]),
];
/// The numbers by which a table of counts refers to the rows of a table of features.
pub const FEATURE_NUMBER: Role = Role(&["tokenid", "genetokenid", "somajoinid", "index"]);
/// The cells, the features and the counts of a long table.
pub const LONG: [Role; 3] = [
    Role(&["cell", "cellid", "barcode", "cellbarcode", "cellindex", "somadim0", "cells", "obs", "row", "i"]),
    Role(&["gene", "feature", "geneid", "featureid", "ensemblid", "somadim1", "genes", "var", "col", "j"]),
    Role(&[
        "count",
        "counts",
        "midcount",
        "midcounts",
        "umicount",
        "umicounts",
        "value",
        "somadata",
        "umi",
        "umis",
        "rsecadjustedmolecules",
        "x",
    ]),
];
/// The two coordinates of a place on a slide.
pub const POSITION: [Role; 2] = [Role(&["x"]), Role(&["y"])];
/// The cell that segmentation has given to such a place.
pub const SEGMENT: Role = Role(&["label", "celllabel"]);
/// The sets and the genes of a table with a row for each gene of a set.
pub const MEMBERSHIP: [Role; 2] = [
    Role(&[
        "geneset",
        "gsname",
        "set",
        "setname",
        "term",
        "pathway",
        "signature",
        "program",
        "celltype",
        "source",
        "cluster",
        "group",
        "ont",
    ]),
    Role(&[
        "genesymbol",
        "target",
        "gene",
        "symbol",
        "genename",
        "feature",
        "genes",
        "geneid",
        "ensemblgene",
        "names",
        "ensemblid",
    ]),
];
/// The lists of features and of counts in a table with a row for each cell.
pub const LISTS: [Role; 2] = [
    Role(&["genes", "genetokenid", "geneids", "features", "indices", "gene"]),
    Role(&["expressions", "geneexpression", "counts", "values", "data", "count"]),
];
/// The modality of gene expression in a MuData file.
pub const EXPRESSION: Role = Role(&["rna", "gex", "geneexpression"]);
