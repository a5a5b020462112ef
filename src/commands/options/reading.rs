//! The options that say how inputs become a store.

use topicstream_exchange::convert::{Filters, Recipe};
use topicstream_exchange::names::FeatureMatching;

use super::definition::{Definition, Options, define, under};

impl Options for Recipe {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let read = &mut self.read;
        let reading = vec![
            define("feature_types", &mut self.feature_types)
                .flag("feature-type")
                .value_name("TYPE")
                .with_commas()
                .default("Gene Expression, where there is any")
                .help(
                    "The feature types to keep, or \"all\"",
                    "10x files also hold types such as Antibody Capture and Peaks.",
                ),
            define("genome", &mut read.genome).value_name("GENOME").help(
                "The genome to read from a file with several",
                "Mixtures of species have one for each.",
            ),
            define("modality", &mut read.modality)
                .value_name("NAME")
                .default("rna")
                .help("The modality of a MuData file", "Only one is fitted at a time."),
            define("layer", &mut read.layer).value_name("NAME").help(
                "The layer of an AnnData or loom file that holds the counts; \"raw\" for raw.X",
                "The model needs raw counts, so name their layer if X has been normalised.",
            ),
            define("cells", &mut read.cells).value_name("TABLE").help(
                "A list or table that names the cells of a MatrixMarket input",
                "One with a usual name, such as barcodes.tsv, is found without this.",
            ),
            define("features", &mut read.features).value_name("TABLE").help(
                "A table that names the features of Parquet or MatrixMarket inputs",
                "One with a usual name, such as features.tsv, is found without this.",
            ),
            define("orientation", &mut read.orientation).value_name("LAYOUT").default("inferred").help(
                "Whether the rows of a table or MatrixMarket file are cells or features",
                "It is needed where the names do not show which is which.",
            ),
            define("cell_column", &mut read.cell_column)
                .value_name("NAME")
                .help("The column of cell ids in a table", "It is needed where the header does not show it."),
            define("feature_column", &mut read.feature_column).value_name("NAME").help(
                "The column of feature ids in a table",
                "Its entries may be lists, with one row for each cell.",
            ),
            define("count_column", &mut read.count_column).value_name("NAME").help(
                "The column of counts in a table",
                "Its entries may be lists, in the order of the feature ids.",
            ),
            define("sample_columns", &mut read.sample_columns)
                .flag("sample-column")
                .value_name("NAME")
                .with_commas()
                .default("inferred")
                .help(
                    "The columns of a table that name each cell's sample, or \"none\"",
                    "They tell cells with the same barcode apart.",
                ),
            define("annotation_columns", &mut read.annotation_columns)
                .flag("annotation-column")
                .value_name("NAME")
                .with_commas()
                .default("inferred")
                .help(
                    "The numeric columns of a wide table that are not counts, or \"none\"",
                    "They are kept as annotations of the cells.",
                ),
            define("allow_fractional", &mut read.allow_fractional).help(
                "Accept values that are not whole numbers",
                "They are not rounded. This is for estimated counts, as from kallisto or SoupX, and \
                    not for normalised data.",
            ),
            define("join", &mut self.join).value_name("KIND").help(
                "Which features to keep from several inputs",
                "In the union, a feature that an input lacks counts as zero there, or with batches as \
                    not measured.",
            ),
        ];
        let reading =
            under("Reading inputs", reading.into_iter().chain(matching(&mut self.matching)).collect());
        reading.into_iter().chain(filters(&mut self.filters)).collect()
    }
}

pub(super) fn matching(matching: &mut FeatureMatching) -> [Definition<'_>; 2] {
    [
        define("match_by_number", &mut matching.by_number).help(
            "Match features that have only numbers by those numbers",
            "Give it only if all the sources number their features alike.",
        ),
        define("min_overlap", &mut matching.min_overlap).value_name("SHARE").default(0.25).help(
            "The share of the smaller set of features that must match the other",
            "Fewer matches are refused, since they usually mean another species or another kind \
                    of id.",
        ),
    ]
}

fn filters(filters: &mut Filters) -> Vec<Definition<'_>> {
    let all = vec![
        define("keep_cells", &mut filters.keep_cells)
            .value_name("FILE")
            .help("Keep only the cells listed in this file", "It has a name on each line."),
        define("drop_cells", &mut filters.drop_cells)
            .value_name("FILE")
            .help("Drop the cells listed in this file", "It has a name on each line."),
        define("min_counts", &mut filters.min_counts)
            .value_name("N")
            .help("Drop cells with fewer counts", "This removes the empty droplets of a raw matrix."),
        define("min_features", &mut filters.min_features).value_name("N").help(
            "Drop cells with fewer detected features",
            "A feature is detected if its count is above zero.",
        ),
        define("keep_features", &mut filters.keep_features)
            .value_name("FILE")
            .help("Keep only the features listed in this file", "It has an id or a symbol on each line."),
        define("drop_features", &mut filters.drop_features)
            .value_name("FILE")
            .help("Drop the features listed in this file", "It has an id or a symbol on each line."),
        define("drop_patterns", &mut filters.drop_patterns).flag("drop-pattern").value_name("REGEX").help(
            "Drop features whose id or symbol starts with this, such as MT-",
            "It is a regular expression, and may be repeated.",
        ),
        define("min_cells", &mut filters.min_cells)
            .value_name("N")
            .help("Drop features detected in fewer cells", "Only the cells that are kept count."),
        define("top_features", &mut filters.top_features).value_name("N").at_least_one().help(
            "Keep this many of the most variable features",
            "They are ranked by their Poisson deviance from a constant share of each cell's \
                    counts.",
        ),
        define("cell_mask", &mut filters.cell_mask),
        define("feature_mask", &mut filters.feature_mask),
    ];
    under("Filters, applied in this order", all)
}
