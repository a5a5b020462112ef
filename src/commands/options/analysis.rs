//! The options of the commands that start from a fit, and of `simulate`.

use std::path::PathBuf;

use topicstream_store::matrix::MAX_SIDE;

use super::definition::{Definition, Options, define};
use super::fitting::{batches, moved_store};
use super::reading::matching;
use crate::analysis::compare::CompareOptions;
use crate::analysis::contrast::ContrastOptions;
use crate::analysis::describe::DescribeOptions;
use crate::analysis::enrich::EnrichOptions;
use crate::analysis::peaks;
use crate::analysis::posterior::{IntervalsOptions, LEVELS};
use crate::analysis::project::ProjectOptions;
use crate::analysis::scaled_programs::ProgramScale;
use crate::analysis::simulate::SimulateOptions;
use crate::analysis::suggest::SuggestOptions;
use crate::commands::export::ExportOptions;
use crate::commands::markers::MarkersOptions;
use crate::run::restore::RestoreOptions;
use crate::run::{BatchOptions, MAX_K};
#[cfg(feature = "report")]
use crate::{report::ReportOptions, run::Labels};

fn program_scale(scale: &mut Option<ProgramScale>) -> Definition<'_> {
    define("program_scale", scale).value_name("SCALE").default("told from the table's name and numbers").help(
        "The scale of a table of programs",
        "Counts is that of cNMF's gene_spectra_tpm. With variance, each gene has been divided by its \
            standard deviation, as in starCAT's references.",
    )
}

fn cell_table(table: &mut Option<PathBuf>) -> Definition<'_> {
    define("cell_table", table).value_name("TABLE").help(
        "A table of cell names and labels",
        "It may be CSV, TSV or Parquet, with the cells in any order.",
    )
}

const A_LEVEL: &str = "a number from 0.5 to 0.999, such as 0.9";

fn intervals(level: &mut Option<f64>) -> Definition<'_> {
    define("intervals", level).value_name("LEVEL").within(LEVELS, A_LEVEL).help(
        "Add an interval for each proportion, at a level such as 0.9",
        "The fit must be variational. A table gets the columns k1_lower, k1_upper and so on.",
    )
}

impl Options for IntervalsOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let level = define("level", &mut self.level)
            .value_name("LEVEL")
            .within(LEVELS, A_LEVEL)
            .help("The chance that an interval holds the true proportion", "The topics are taken as known.");
        vec![level, moved_store(&mut self.store)]
    }
}

impl Options for ProjectOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let BatchOptions { columns, cell_table, shrinkage, .. } = &mut self.batches;
        let transfer = define("transfer", &mut self.transfer).value_name("COLUMN").help(
            "Label the new cells from this annotation of the run's cells",
            "The fitted cells with the most similar proportions vote, and each label comes with a \
                    confidence.",
        );
        let novelty = define("novelty", &mut self.novelty).help(
            "Mark the cells that the topics explain badly",
            "The table gets the columns unexplained, novelty and is_novel.",
        );
        [transfer, novelty, intervals(&mut self.intervals), program_scale(&mut self.program_scale)]
            .into_iter()
            .chain(batches(columns, cell_table, shrinkage))
            .collect()
    }
}

impl Options for MarkersOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let all_topics = define("all_topics", &mut self.all_topics).help(
            "Give markers also to topics without evidence from held-out cells",
            "Theirs may be noise, and so may those of the topics that they resemble.",
        );
        vec![all_topics, moved_store(&mut self.store)]
    }
}

impl Options for DescribeOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![moved_store(&mut self.store)]
    }
}

impl Options for SuggestOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("annotation", &mut self.annotation)
                .value_name("COLUMN")
                .default("the cell types or clusters, if there are any")
                .help(
                    "Name topics after the cells that use them, by this annotation",
                    "A topic takes a label if it is used almost only by the cells that have it.",
                ),
            define("gene_sets", &mut self.gene_sets).value_name("GMT").help(
                "Name activities, such as the cell cycle, after these gene sets",
                "They may be in any form that enrich takes.",
            ),
            cell_table(&mut self.cell_table).needs("annotation"),
            moved_store(&mut self.store),
        ]
    }
}

impl Options for EnrichOptions {
    fn blank() -> Self {
        Self::new("")
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("gene_sets", &mut self.gene_sets).value_name("GMT").required().help(
                "The gene sets: a GMT or GMX file, or a table of gene_set and gene",
                "Genes are ids, or symbols in any letter case.",
            ),
            define("min_size", &mut self.min_size).value_name("N").help(
                "Leave out sets with fewer measured genes",
                "Only genes that the fit has count towards a set's size.",
            ),
            define("collection", &mut self.collection).value_name("NAME").default("the file's name").help(
                "What the report calls these sets",
                "Collections stand side by side there, and a new one replaces an earlier one of its name.",
            ),
            moved_store(&mut self.store),
        ]
    }
}

impl Options for ContrastOptions {
    fn blank() -> Self {
        Self::new("", "")
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("by", &mut self.by).value_name("COLUMN").required().help(
                "The conditions to compare",
                "Like the covariates, it is a column of the sample table or the cell table, or an \
                    annotation of the cells.",
            ),
            define("sample", &mut self.sample).value_name("COLUMN").required().help(
                "The replicates, such as donors or libraries",
                "If most samples have cells in several conditions, each is compared with itself.",
            ),
            define("reference", &mut self.reference)
                .value_name("LEVEL")
                .default("the first ordered category, one named like a control, or the first by name")
                .help(
                    "The condition to compare the others with",
                    "A positive effect means more of the topic than there.",
                ),
            define("continuous", &mut self.continuous).excludes(&["reference"]).help(
                "Take the conditions as numbers, such as a dose or an age",
                "The effect is then the change for each unit.",
            ),
            define("within", &mut self.within).value_name("COLUMN").help(
                "Test within each of these groups, such as cell types",
                "That tells a change in the cells from a change in their numbers.",
            ),
            define("min_cells", &mut self.min_cells)
                .value_name("N")
                .default("10, or a fifth of the replicates' mean if that is less")
                .help(
                    "Leave out replicates with fewer cells",
                    "A replicate is a sample's cells in one condition and group.",
                ),
            define("covariates", &mut self.covariates)
                .flag("covariate")
                .value_name("COLUMN")
                .help("A column of categories to allow for, such as the donor", "It may be repeated."),
            define("numeric_covariates", &mut self.numeric_covariates)
                .flag("numeric-covariate")
                .value_name("COLUMN")
                .help("A column of numbers to allow for, such as age", "It may be repeated."),
            define("ranking", &mut self.ranking),
            define("sample_table", &mut self.sample_table).value_name("TABLE").help(
                "A sample sheet: a table with a row for each sample",
                "Its columns may give the conditions and the covariates.",
            ),
            cell_table(&mut self.cell_table),
            define("replicates", &mut self.replicates).value_name("FILE").help(
                "Also write each sample's mean shares, to plot them: .tsv, .csv or .parquet",
                "The table has a row for each replicate that was tested, and a column for each topic.",
            ),
        ]
    }
}

impl Options for CompareOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let own = [
            define("min_similarity", &mut self.min_similarity).value_name("COSINE").help(
                "How similar topics must be, on average, to form a group",
                "The similarity is 1 for equal topics, and near 0 for unrelated ones.",
            ),
            define("min_support", &mut self.min_support).value_name("N").default("more than half").help(
                "How many sources a group needs to be in the consensus",
                "Smaller groups are still listed.",
            ),
            program_scale(&mut self.program_scale),
        ];
        own.into_iter().chain(matching(&mut self.matching)).collect()
    }
}

/// [`ReportOptions`] as the front ends take them, with the groups in two options.
#[cfg(feature = "report")]
#[derive(Default)]
pub struct ReportRequest {
    options: ReportOptions,
    groups: Option<PathBuf>,
    group_by: Option<String>,
}

#[cfg(feature = "report")]
impl ReportRequest {
    /// The options as the library takes them.
    pub fn into_options(self) -> ReportOptions {
        ReportOptions { groups: Labels::from_parts(self.groups, self.group_by), ..self.options }
    }
}

#[cfg(feature = "report")]
impl Options for ReportRequest {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("group_by", &mut self.group_by).value_name("NAME").default("sample, or cell type").help(
                "Group the cells first by this annotation, or column of the table of groups",
                "The reader can switch to a few other annotations.",
            ),
            define("groups", &mut self.groups).value_name("TABLE").help(
                "A table of cell names and their groups",
                "It may be CSV, TSV or Parquet, with the cells in any order.",
            ),
            define("select_k", &mut self.options.select_k).value_name("FOLDER").help(
                "Show the scores in this select-k folder",
                "They are drawn against the number of topics.",
            ),
            moved_store(&mut self.options.store),
        ]
    }
}

impl Options for ExportOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("format", &mut self.format)
                .value_name("FORMAT")
                .default("by the extension; csv for a folder")
                .help(
                    "The format to write",
                    "An h5ad file holds the fit for scanpy, without the counts. With cnmf, the folder gets \
                    the usages, spectra and gene scores as cNMF writes them, and a reference for starCAT. With bed, it gets a file of \
                    top peaks for each topic.",
                ),
            define("factors", &mut self.factors).help(
                "Also write the factors H and W to the folder",
                "L and F are these, scaled to sum to 1.",
            ),
            intervals(&mut self.intervals),
            define("top_peaks", &mut self.top_peaks).value_name("N").at_least_one().default(peaks::TOP).help(
                "The most peaks in each BED file",
                "They are those that most set the topic apart from all cells together.",
            ),
            moved_store(&mut self.store),
        ]
    }
}

impl Options for RestoreOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("key", &mut self.key).value_name("KEY").default("topics").help(
                "The key that the fit was added under",
                "The proportions are in obsm, under X_ and this key.",
            ),
            define("cache", &mut self.cache),
        ]
    }
}

impl Options for SimulateOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        vec![
            define("cells", &mut self.cells).value_name("N").one_to(MAX_SIDE).help(
                "The number of cells",
                "They are written as they are drawn, so millions fit in little memory.",
            ),
            define("features", &mut self.features)
                .value_name("N")
                .one_to(MAX_SIDE)
                .help("The number of features", "Their overall levels differ, as those of genes do."),
            define("k", &mut self.k)
                .flag("topics")
                .letter('k')
                .value_name("K")
                .one_to(MAX_K)
                .help("The number of true topics", "A fit with this many should find them."),
            define("depth", &mut self.depth)
                .value_name("COUNTS")
                .within(0.0_f64.next_up()..=1e8, "a number above 0 and at most 1e8")
                .help("The mean library size", "It is the total count of an average cell."),
            define("seed", &mut self.seed).value_name("SEED").help(
                "The seed of all random choices",
                "The same seed gives the same topics for any number of cells.",
            ),
            define("truth", &mut self.truth).value_name("FOLDER").help(
                "Also write the true topics and proportions to this folder",
                "They are L.parquet and F.parquet, as in a run.",
            ),
        ]
    }
}
