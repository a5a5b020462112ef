//! The options of `fit`, `update`, `resume` and `select-k`.

use std::path::PathBuf;

use topicstream_store::Result;

use super::definition::{Definition, Options, define, define_parsed, under};
use super::value::{Init, Kind, Parsed};
use crate::analysis::select_k::SelectKOptions;
use crate::run::batch_options::{MIXING, SHRINKAGE, WEIGHTED};
use crate::run::gene_sets::{STRENGTH, STRENGTHS};
use crate::run::settings::MAX_ITERATIONS;
use crate::run::{
    BatchOptions, FitOptions, Labels, MAX_K, ResumeOptions, Start, Stopping, UpdateOptions, Weights,
};

/// Far more than a fit could finish. It keeps the number of the search's rounds within 32 bits.
const MOST_RESTARTS: usize = 1_000_000;

/// [`FitOptions`] as the front ends take them, with the start in several options.
pub struct FitRequest {
    options: FitOptions,
    init: Option<Init>,
    init_h: Option<PathBuf>,
    init_w: Option<PathBuf>,
    init_labels: Option<PathBuf>,
    label_column: Option<String>,
}

impl FitRequest {
    pub(crate) fn of(options: FitOptions) -> Self {
        let start = options.start.clone();
        let mut request =
            Self { options, init: None, init_h: None, init_w: None, init_labels: None, label_column: None };
        match start {
            Some(Start::Spectral) => request.init = Some(Init::Spectral),
            Some(Start::Random) => request.init = Some(Init::Random),
            Some(Start::Factors { h, w }) => (request.init_h, request.init_w) = (h, w),
            Some(Start::Labels(Labels::Annotation(column))) => request.label_column = Some(column),
            Some(Start::Labels(Labels::Table { path, column })) => {
                (request.init_labels, request.label_column) = (Some(path), column)
            }
            None => {}
        }
        request
    }

    /// Fails if the options cannot be combined.
    pub fn into_options(mut self) -> Result<FitOptions> {
        self.check()?;
        let Self { options, init, init_h: h, init_w: w, init_labels, label_column } = self;
        let start = match init {
            Some(Init::Spectral) => Some(Start::Spectral),
            Some(Init::Random) => Some(Start::Random),
            None if h.is_some() || w.is_some() => Some(Start::Factors { h, w }),
            None => Labels::from_parts(init_labels, label_column).map(Start::Labels),
        };
        Ok(FitOptions { start, ..options })
    }
}

impl Options for FitRequest {
    fn blank() -> Self {
        Self::of(FitOptions::new(0))
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let options = &mut self.options;
        let own = vec![
            define("k", &mut options.k)
                .flag("topics")
                .letter('k')
                .value_name("K")
                .required()
                .one_to(MAX_K)
                .help(
                    "The number of topics",
                    "It includes any fixed topics, but not those of gene sets. If in doubt, select-k compares several numbers.",
                ),
            weights(&mut options.weights),
            define("variational", &mut options.variational).excludes(&["schedule", "prior_shape"]).help(
                "Guard against overfitting where counts are sparse, as in ATAC or with small panels of genes",
                "A plain fit warns when it needs this. Cells and topics with few counts are then drawn towards \
                    the average, by as much as the data call for. The model is latent Dirichlet allocation (LDA), \
                    as in pycisTopic.",
            ),
            define("seed", &mut options.seed).value_name("SEED").default(1).help(
                "The seed of all random choices",
                "The same seed gives the same results on any number of threads and ranks.",
            ),
            define("precision", &mut options.precision)
                .value_name("TYPE")
                .default("f32; f64 for counts as deep as bulk RNA-seq")
                .help(
                    "Single or double precision for the factors",
                    "Double precision takes twice the memory and more time.",
                ),
            define("schedule", &mut options.schedule)
                .value_name("PHASES")
                .excludes(&["max_iterations"])
                .help(
                    "Reproduce fastTopics, by running exactly these iterations, such as em:10,cd+ex:30",
                    "Everyday fits do not need this. em is expectation maximisation, cd is coordinate descent, and \
                    +ex adds extrapolation. There is then no search for good topics, and no stopping rule.",
                ),
            define("kkt_every", &mut options.kkt_every)
                .value_name("ITERATIONS")
                .at_least_one()
                .default("10; 1 if f64 is asked for")
                .help(
                    "How often to measure how far the fit is from its optimum",
                    "That figure is the KKT residual in progress.tsv. Measuring it takes extra passes over the \
                    counts.",
                ),
        ];
        let knowledge = vec![
            define("gene_sets", &mut options.gene_sets)
                .value_name("GMT")
                .excludes(&["schedule", "prior_shape", "init_h", "init_w", "init_labels", "label_column"])
                .help(
                    "Add a topic for each of these gene sets, to find programs that are too faint for free topics",
                    "Give a GMT or GMX file, or a table of gene_set and gene. The topics follow the free ones, in the \
                    file's order. guided.tsv says which sets the counts support; no cell uses the others.",
                ),
            define("gene_set_strength", &mut options.gene_set_strength)
                .value_name("TIMES")
                .needs("gene_sets")
                .within(STRENGTHS, "a number between 0.01 and 10000")
                .default(STRENGTH)
                .help(
                    "How firmly a guided topic is held to the genes that have evidence",
                    "Its prior is worth this many times the counts that its program has in the data. With a low value, \
                    a faint topic can drift into something else.",
                ),
            define("fixed_topics", &mut options.fixed_topics)
                .value_name("TABLE")
                .excludes(&["init_labels", "label_column"])
                .help(
                    "Keep the topics of this table as they are, and fit the rest",
                    "The table has a row for each feature and columns k1, k2 and so on, as a run's \
                    F.parquet has. They become the first topics. Each is scaled to sum to 1 over the \
                    features of the data, and those that it lacks count as zero.",
                ),
            define_parsed("fix", &mut options.fix, Kind::Text, topic)
                .value_name("TOPICS")
                .with_commas()
                .needs("fixed_topics")
                .default("every one")
                .help(
                    "Which topics of that table to keep, such as k1,k4",
                    "They are taken in the order given.",
                ),
            define("prior_shape", &mut options.prior_shape).value_name("A|TABLE").help(
                "Smooth the topics, or draw them towards known ones, by adding A - 1 pseudocounts to each feature",
                "A is above 1, and is the shape of a Gamma prior on W, or of a Dirichlet prior on F. A table has \
                    a shape for each feature in columns k1 to kK, and the search gives each column the topic that \
                    suits it best. A given start or a schedule has no search, so its topics keep their order.",
            ),
            define("prior_rate", &mut options.prior_rate)
                .value_name("B")
                .with_commas()
                .needs("prior_shape")
                .within(1e-12..=1e12, "a number between 1e-12 and 1e12")
                .default(1)
                .help(
                    "The rate of the Gamma prior, or one for each topic",
                    "It sets the scale of W and H, and leaves L and F as they are.",
                ),
        ];
        let starting = vec![
            define("init", &mut self.init)
                .value_name("KIND")
                .excludes(&["init_h", "init_w", "init_labels", "label_column"])
                .default("spectral; random for a schedule")
                .help(
                    "How to find good topics to start from",
                    "Spectral compares many fits to a small summary of the counts. Random takes one random start for \
                    each restart, which is quicker but usually ends in a worse fit.",
                ),
            define("restarts", &mut options.restarts)
                .value_name("N")
                .one_to(MOST_RESTARTS)
                .excludes(&["schedule", "init_h", "init_w", "init_labels", "label_column"])
                .default(1)
                .help(
                    "Make the search for the best topics this many times wider",
                    "It helps where different seeds give different topics.",
                ),
            define("init_h", &mut self.init_h).value_name("TABLE").help(
                "Start from these usages, without a search",
                "Give a run's H.parquet or L.parquet, another table with cell names, or a headerless \
                    TSV in the order of the cells.",
            ),
            define("init_w", &mut self.init_w).value_name("TABLE").help(
                "Start from these topics, without a search",
                "Give a run's W.parquet or F.parquet, another table with feature names, or a \
                    headerless TSV in the order of the features.",
            ),
            define("init_labels", &mut self.init_labels)
                .value_name("TABLE")
                .excludes(&["init_h", "init_w"])
                .help(
                    "Start from clusters, in a table of cell names and labels",
                    "Each label gets a topic, in sorted order. Further topics start at random.",
                ),
            define("label_column", &mut self.label_column)
                .value_name("NAME")
                .excludes(&["init_h", "init_w"])
                .help(
                    "The column of that table; without a table, the annotation to start from",
                    "By default it is the first column that does not hold the names.",
                ),
        ];
        let groups = [
            own,
            under("Known topics", knowledge),
            under("Starting", starting),
            stopping(&mut options.stopping),
            fitted_batches(&mut options.batches),
        ];
        groups.into_iter().flatten().collect()
    }
}

fn weights(weights: &mut Option<Weights>) -> Definition<'_> {
    define("weights", weights).value_name("balanced|TABLE").default("every count weighs the same").help(
        "Keep abundant genes from taking over topics; balanced is recommended for single cells",
        "Balanced weights keep the noise of abundant genes from capturing topics, and help rare kinds \
            of cell to get their own. A table has each feature's name and its weight, as a run's \
            weights.parquet does. The results stay on the scale of the real counts.",
    )
}

fn stopping(rules: &mut Stopping) -> Vec<Definition<'_>> {
    let all = vec![
        define("tolerance", &mut rules.tolerance)
            .value_name("GAIN")
            .not_negative()
            .default("a millionth of the nonzeros; 40 times that in a variational fit")
            .help(
                "End once five iterations gain less log-likelihood than this",
                "A smaller one takes longer, and seldom changes the topics visibly. Unless it is given, a large fit \
                also ends once its proportions have stopped moving and little is left to gain.",
            ),
        define("kkt_tolerance", &mut rules.kkt_tolerance).value_name("RESIDUAL").not_negative().help(
            "Do not end before the fit is this close to its optimum",
            "The distance is the KKT residual, in counts. Small ones may need double precision.",
        ),
        define("max_iterations", &mut rules.max_iterations)
            .value_name("N")
            .at_least_one()
            .default(MAX_ITERATIONS)
            .help(
                "End after this many iterations on all cells",
                "The fit is then marked as not converged, and resume can take it further.",
            ),
    ];
    under("Stopping", all)
}

/// The options of batches whose multipliers alone are estimated.
pub(super) fn batches<'a>(
    columns: &'a mut Vec<String>,
    cell_table: &'a mut Option<PathBuf>,
    shrinkage: &'a mut Option<f64>,
) -> Vec<Definition<'a>> {
    let all = vec![
        define("batch", columns).value_name("COLUMN").help(
            "Keep the differences between donors, protocols or other batches out of the topics",
            "Name an annotation of the cells, or a column of the cell table. Each batch gets a \
                    multiplier for every feature. If it is repeated, each combination of labels is a \
                    batch.",
        ),
        define("cell_table", cell_table).value_name("TABLE").needs("batch").help(
            "A table of cell names and their batches",
            "It may be CSV, TSV or Parquet, with the cells in any order.",
        ),
        define("batch_shrinkage", shrinkage)
            .value_name("COUNTS")
            .needs("batch")
            .default(format!(
                "{SHRINKAGE}; {} with weights; when projecting or updating, that of the run",
                WEIGHTED.shrinkage
            ))
            .help(
                "How much evidence a batch effect needs; lower it to correct more",
                "Each batch has a multiplier for every feature. A feature needs about this many counts in a \
                    batch before its multiplier there follows them.",
            ),
    ];
    under("Batches", all)
}

fn fitted_batches(
    BatchOptions { columns, cell_table, shrinkage, mixing }: &mut BatchOptions,
) -> Vec<Definition<'_>> {
    let mut all = batches(columns, cell_table, shrinkage);
    all.push(
        define("batch_mixing", mixing)
            .value_name("WEIGHT")
            .needs("batch")
            .default(format!("{MIXING}; {} with weights; when updating, that of the run", WEIGHTED.mixing))
            .help(
                "How strongly to prefer topics that all batches share, from 0 to 0.1",
                "It is the weight of a penalty on topics that are spread unevenly over the batches. \
                    Lower it if the batches hold different kinds of cell.",
            ),
    );
    under("Batches", all)
}

impl Options for UpdateOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let own = vec![
            define("new_topics", &mut self.new_topics).value_name("N").help(
                "Add this many topics, for kinds of cell that the earlier cells lacked",
                "They follow the earlier topics, which keep their numbers. project --novelty shows whether there are such cells.",
            ),
            define("seed", &mut self.seed).value_name("SEED").default(1).help(
                "The seed of the search for new topics",
                "The same seed gives the same results on any number of threads and ranks.",
            ),
        ];
        [own, stopping(&mut self.stopping), fitted_batches(&mut self.batches)].into_iter().flatten().collect()
    }
}

impl Options for ResumeOptions {
    fn blank() -> Self {
        Self::default()
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let own = [
            moved_store(&mut self.store),
            define("iterations", &mut self.iterations)
                .value_name("N")
                .at_least_one()
                .excludes(&["schedule"])
                .help(
                    "Extend the run by this many iterations",
                    "Repeating a command that was stopped does not add them again.",
                ),
            define("schedule", &mut self.schedule).value_name("PHASES").help(
                "Extend the run to this longer schedule",
                "It must begin with the run's own, whose last phase may be lengthened.",
            ),
        ];
        own.into_iter().chain(stopping(&mut self.stopping)).collect()
    }
}

pub(super) fn moved_store(store: &mut Option<PathBuf>) -> Definition<'_> {
    define("store", store).value_name("STORE").help(
        "Where the run's store is now, if it has moved",
        "A store that lies beside the run or within it is found without this.",
    )
}

impl Options for SelectKOptions {
    fn blank() -> Self {
        Self::new([])
    }

    fn definitions(&mut self) -> Vec<Definition<'_>> {
        let own = [
            define_parsed("k", &mut self.ks, Kind::WholeNumber, ks)
                .flag("topics")
                .letter('k')
                .value_name("RANGE")
                .required()
                .help(
                    "The numbers of topics to try, such as 2:10, 5:50:5 or 4,8,16",
                    "A wider range in the same folder reuses the trials that are there.",
                ),
            weights(&mut self.weights),
            define("restarts", &mut self.restarts).value_name("N").one_to(MOST_RESTARTS).help(
                "The number of fits of each K, from different seeds",
                "They fit opposite halves of the cells in pairs, so with one there is no stability, and no count of topics that recur.",
            ),
            define("holdout", &mut self.holdout)
                .value_name("SHARE")
                .within(0.0_f64.next_up()..=1.0_f64.next_down(), "a number between 0 and 1")
                .help(
                    "The share of the counts to hold out",
                    "How well the fit to the other counts predicts these is reported as heldout_loglik.",
                ),
            define("seed", &mut self.seed).value_name("SEED").help(
                "The seed of the splits and of the first fit of each K",
                "Further fits take the seeds that follow.",
            ),
        ];
        own.into_iter().chain(fitted_batches(&mut self.batches)).collect()
    }
}

/// The number, from 0, of a topic such as `k3`.
fn topic(text: &str) -> Parsed<Vec<usize>> {
    let number =
        text.trim().strip_prefix('k').and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
    number.map(|number| vec![number]).ok_or("name topics as k1, k2 and so on".to_owned())
}

/// A list of numbers and of inclusive ranges `FIRST:LAST[:STEP]` (or `FIRST-LAST`, `FIRST..LAST`).
fn ks(text: &str) -> Parsed<Vec<usize>> {
    let number = |text: &str| {
        text.trim()
            .parse()
            .ok()
            .filter(|k| (1..=MAX_K).contains(k))
            .ok_or(format!("give whole numbers from 1 to {MAX_K}"))
    };
    let mut ks = Vec::new();
    for item in text.replace("..=", ":").replace("..", ":").split(',') {
        match item.split([':', '-']).map(number).collect::<Parsed<Vec<_>>>()?[..] {
            [k] => ks.push(k),
            [first, last] if first <= last => ks.extend(first..=last),
            [first, last, step] if first <= last => ks.extend((first..=last).step_by(step)),
            _ => return Err("give values such as 2:10, 5:50:5 or 4,8,16".to_owned()),
        }
    }
    Ok(ks)
}

#[cfg(test)]
mod tests;
