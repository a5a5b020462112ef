//! What a fit will do, decided once from its settings and the shape of its counts.

use topicstream_engine::search::route::{Extent, Request, Route, TUNED};
use topicstream_engine::solver::block_rows;
use topicstream_engine::solver::method::Method;
use topicstream_engine::solver::sharing::{Sharing, Striping};
use topicstream_engine::solver::team::Team;
use topicstream_engine::solver::term::Outline;
use topicstream_engine::solver::variational::sparsity;
use topicstream_store::matrix::Matrix;

use super::settings::{Origin, Settings};
use super::terms;

/// With more unknowns for each count than this, a plain fit predicts held-out counts clearly worse than a variational
/// one. `docs/variational.md` has the figures.
const TOO_SPARSE: f64 = 0.1;
/// A matrix with fewer cells is an example, or has samples that are sums of cells.
const FEWEST_JUDGED_CELLS: usize = 500;

pub struct Plan {
    pub settings: Settings,
    pub terms: Vec<Outline>,
    pub route: Route,
    pub sharing: Sharing,
}

/// Whether a fit ends with a stage in which the topics are held, and the penalties that only guide them are
/// lifted. A schedule has none.
pub fn has_last_stage(settings: &Settings, terms: &[Outline]) -> bool {
    settings.schedule.is_none() && terms.iter().any(|term| term.has_guiding_penalty)
}

impl Plan {
    pub fn decide(matrix: &Matrix, settings: &Settings, team: &Team) -> Self {
        let terms = terms::outlines(settings, matrix.cells(), matrix.features());
        let opening = match settings.start {
            Origin::Own(opening) if settings.schedule.is_none() => Some(opening),
            _ => None,
        };
        let request =
            Request { k: settings.free_topics(), seed: settings.seed, restarts: settings.restarts, opening };
        let striping = if settings.schedule.is_some() { Striping::Full } else { Striping::Even };
        // How many gene sets get a topic is not known yet.
        let of_topics = (settings.free_topics()..=settings.k).map(block_rows);
        let blocks: Vec<usize> = terms.iter().filter_map(|term| term.block_rows).chain(of_topics).collect();
        Self {
            route: Route::decide(Extent::of(matrix), request, &terms),
            sharing: Sharing::new(team, matrix, striping, &blocks),
            settings: settings.clone(),
            terms,
        }
    }

    /// The method of the iteration on all cells that follows `done` others, before any last stage.
    pub fn method(&self, done: u64) -> Method {
        let scheduled = self.settings.schedule.as_ref().and_then(|schedule| schedule.method(done));
        scheduled.unwrap_or(TUNED)
    }

    /// Warns if the counts are too sparse for a fit that has no prior.
    pub fn warn_of_overfitting(&self, matrix: &Matrix) {
        let Settings { variational, prior_shape, lineage, fixed_count, .. } = &self.settings;
        let k = self.settings.free_topics();
        let unknowns = sparsity(&matrix.totals, k, k - fixed_count.unwrap_or(0));
        let has_prior = *variational || prior_shape.is_some() || lineage.is_some();
        if !has_prior && unknowns > TOO_SPARSE && self.route.extent.filled_cells >= FEWEST_JUDGED_CELLS {
            log::warn!(
                "the counts are too sparse for {k} topics, with {:.1} for each unknown, so this fit will follow their noise; use --variational",
                unknowns.recip()
            );
        }
    }

    /// A line for the model, and one for each step that is left if the fit `has_start` already.
    pub fn describe(&self, matrix: &Matrix, has_start: bool) -> Vec<String> {
        let Settings { start, schedule, weights, .. } = &self.settings;
        let k = self.settings.free_topics();
        let parts =
            weights.iter().map(|_| "weights on the features").chain(self.terms.iter().map(|term| term.name));
        let terms: String = parts.map(|name| format!(", with {name}")).collect();
        let mut steps = match start {
            _ if has_start => vec!["go on from the checkpoint".to_owned()],
            _ if self.route.has_search => self.route.describe_search(),
            Origin::Own(_) => vec!["take a random start".to_owned()],
            Origin::User(_) => vec!["start from the given factors or labels, without a search".to_owned()],
        };
        steps.push(match schedule {
            Some(schedule) => format!("run the schedule {schedule} on all cells"),
            None => self.describe_iterations(matrix),
        });
        if has_last_stage(&self.settings, &self.terms) {
            steps.push(
                "hold the topics, and fit the proportions again without the penalty on uneven topics"
                    .to_owned(),
            );
        }
        let numbered = steps.into_iter().zip(1..).map(|(step, number)| format!("  {number}. {step}"));
        [format!("plan: a Poisson model of {k} topics{terms}")].into_iter().chain(numbered).collect()
    }

    fn describe_iterations(&self, matrix: &Matrix) -> String {
        let Settings { until, tolerance, kkt_tolerance, max_iterations, .. } = self.settings;
        let kkt =
            kkt_tolerance.map(|most| format!(" and the KKT residual is at most {most}")).unwrap_or_default();
        let end = match until {
            Some(last) => format!("up to iteration {last}"),
            None if self.settings.may_settle_early(matrix.totals.nonzeros) => format!(
                "until the proportions have stopped moving and five more would gain less than {}{kkt} (at most {max_iterations} times)",
                self.settings.gain_to_come() as f32
            ),
            None => format!(
                "until five iterations gain less than {}{kkt} (at most {max_iterations} times)",
                tolerance as f32
            ),
        };
        format!("iterate on all cells {end}, by quasi-Newton steps with momentum")
    }
}
