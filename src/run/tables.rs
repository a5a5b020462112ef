//! Writes the result files of a run.

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::Pair;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::terms::batches::Batches;
use topicstream_engine::terms::earlier::EarlierCells;
use topicstream_engine::terms::gene_sets::GeneSets;
use topicstream_exchange::{factors, table};
use topicstream_kernels::Real;
use topicstream_store::digest::Digest;
use topicstream_store::output::kinds::{
    BATCHES, CELLS, F, FEATURES, GUIDED, GUIDED_GENES, H, L, MULTIPLIERS, PROGRESS, SUMMARY, W, WEIGHTS,
};
use topicstream_store::output::{Draft, OwnFolder};
use topicstream_store::store::{NameTables, Store};
use topicstream_store::{IoContext, Result};

use super::folder::RunFolder;
use super::guided_tables::Guided;
use super::history::{self, Record};
use super::reported::Reported;
use super::state::State;
use super::summary::{Likelihood, Summary};
use super::{batch_tables, derived, wire};

/// Lets the folder's summary attest the results beside it, and returns it.
fn vouch(folder: &OwnFolder) -> Result<Option<Summary>> {
    let Ok(summary) = wire::read_summary(folder.path()) else { return Ok(None) };
    let own = (SUMMARY.to_owned(), Digest::of_file(&folder.path().join(SUMMARY))?);
    folder.vouch(summary.files.clone().into_iter().chain([own]).collect()).map(|()| Some(summary))
}

/// Retires what was made from the folder's results.
fn retire(folder: &OwnFolder) -> Result<()> {
    vouch(folder)?.map_or(Ok(()), |_| derived::retire(folder.path(), folder.outputs()))
}

fn draft_summary(folder: &OwnFolder, summary: &Summary) -> Result<Draft> {
    let mut draft = folder.draft(SUMMARY)?;
    draft.append(format!("{:#}\n", wire::summary_json(summary)).as_bytes()).map(|()| draft)
}

/// Replaces the summary by one of the same tables. The run has one or the other at every moment.
pub(super) fn replace_summary(folder: &OwnFolder, summary: &Summary) -> Result<()> {
    let draft = draft_summary(folder, summary)?;
    let own = Digest::of_file(&folder.path().join(SUMMARY))?;
    folder.vouch([own, draft.digest()].map(|digest| (SUMMARY.to_owned(), digest)).into())?;
    folder.commit(draft)
}

/// Puts the `drafts` in place, and then the `summary` that lists them.
pub(super) fn commit(
    folder: &OwnFolder,
    drafts: Vec<(&str, Draft)>,
    mut summary: Summary,
) -> Result<Summary> {
    summary.files.extend(drafts.iter().map(|(name, draft)| ((*name).to_owned(), draft.digest())));
    let marker = draft_summary(folder, &summary)?;
    folder.replace_all(drafts.into_iter().map(|file| file.1).collect(), marker).map(|()| summary)
}

/// Gives any results in the folder the annotations that `store` has now. The fit stays as it is.
pub fn update_annotations(folder: &OwnFolder, store: &Store) -> Result<()> {
    let place = std::path::absolute(&store.folder).reading(&store.folder)?;
    let is_behind = |summary: &Summary| {
        summary.files.get(CELLS) != Some(&store.name_digests[0]) || summary.header.store != place
    };
    if !wire::read_summary(folder.path()).is_ok_and(|summary| is_behind(&summary)) {
        return Ok(());
    }
    let Some(mut summary) = vouch(folder)? else { return Ok(()) };
    summary.header.store = place;
    commit(folder, vec![(CELLS, folder.draft(CELLS)?.copy_of(&store.name_tables()?.cells)?)], summary)
        .map(drop)
}

/// Removes the results, the summary first.
pub fn remove(folder: &OwnFolder) -> Result<()> {
    retire(folder)?;
    [SUMMARY, L, F, H, W, PROGRESS, CELLS, FEATURES, BATCHES, MULTIPLIERS, WEIGHTS, GUIDED, GUIDED_GENES]
        .into_iter()
        .try_for_each(|name| folder.remove(name))
}

/// A fit that does not maximise the log-likelihood also lists what it minimises.
fn progress_table(history: &[Record], has_objective: bool) -> String {
    let line = |(iteration, record): (usize, &Record)| {
        let Record { loglik, loglik_multinom, deviance, kkt, beta, seconds, loss } = *record;
        let kkt = kkt.map_or("NA".to_owned(), |kkt| kkt.to_string());
        let objective = if has_objective { format!("\t{loss}") } else { String::new() };
        format!(
            "{iteration}\t{loglik}\t{loglik_multinom}\t{deviance}\t{kkt}\t{beta}\t{seconds:.6}{objective}\n"
        )
    };
    let objective = if has_objective { "\tobjective" } else { "" };
    format!("iter\tloglik\tloglik_multinom\tdeviance\tkkt\tbeta\tseconds{objective}\n")
        + &(1..).zip(history).map(line).collect::<String>()
}

/// Gives the values of a row of a table.
type Fill<'a> = &'a (dyn Fn(usize, &mut [f64]) + Sync);

/// Writes two tables of the cells, which have the names in `names`, side by side. Where H is in slabs,
/// each rank writes its own rows, and the first joins them. Only that one gets the drafts.
fn write_by_cell<T>(
    folder: &RunFolder,
    Workspace { matrix, sharing, watch, .. }: &Workspace<T>,
    names: &std::path::Path,
    k: usize,
    tables: [(&str, Fill); 2],
) -> Result<Option<[Draft; 2]>> {
    fn both<R: Send>(
        tables: [(&str, Fill); 2],
        work: impl Fn(&str, Fill) -> Result<R> + Sync,
    ) -> Result<[R; 2]> {
        let (first, second) =
            rayon::join(|| work(tables[0].0, tables[0].1), || work(tables[1].0, tables[1].1));
        Ok([first?, second?])
    }
    let stripes = sharing.striping.cells(matrix);
    let Some(slab) = &sharing.slab else {
        let write = |own: &OwnFolder| {
            both(tables, |name, fill| {
                factors::write(own.draft(name)?, names, &stripes, k, watch, fill)?.finish()
            })
        };
        return folder.own.as_ref().map(write).transpose();
    };
    let own_stripes = &stripes[slab.stripes.clone()];
    let part = |name: &str, rank: usize| format!("{name}-{rank}");
    if !own_stripes.is_empty() {
        both(tables, |name, fill| {
            let draft = folder.work.draft(&part(name, slab.team.rank()))?;
            factors::write(draft, names, own_stripes, k, watch, fill)?.finish()?.commit()
        })?;
    }
    slab.team.wait();
    let parts = |name: &str| {
        (0..slab.owned.len()).map(|rank| folder.work.path(&part(name, rank))).collect::<Vec<_>>()
    };
    let join = |own: &OwnFolder| both(tables, |name, _| table::join(own.draft(name)?, &parts(name)));
    folder.own.as_ref().map(join).transpose()
}

/// Writes the results of a state that has done an iteration. Earlier results stay whole until the
/// new tables are all on disk. All the ranks must call this, and the first gets the summary.
pub fn write<T: Real>(
    folder: &RunFolder,
    state: &State<T>,
    store: &Store,
    space: &Workspace<T>,
) -> Result<Option<Summary>> {
    let Workspace { matrix, watch, .. } = *space;
    let model = &state.model_now(space)?;
    let fit = state.fit().expect("an iteration has been done");
    let Pair { h, w } = fit;
    let last = state.history[state.history.len() - 1];
    let NameTables { cells, features } = store.name_tables()?;
    let totals = &store.matrix.totals;
    let (layout, sets) = (&state.header.layout(), model.term::<GeneSets>());
    let k = layout.k();
    let reported = Reported::new(fit, matrix, layout, sets);
    let row_of_h = |cell: usize, out: &mut [f64]| reported.h(cell, out);
    let row_of_w = |feature: usize, out: &mut [f64]| reported.w(feature, out);
    let proportions = |cell: usize, out: &mut [f64]| reported.proportions(cell, out);
    let frequencies = |feature: usize, out: &mut [f64]| {
        out.iter_mut().enumerate().for_each(|(topic, slot)| *slot = reported.frequency(feature, topic));
    };
    let topic_shares = reported.shares();
    let has_objective = state.header.settings.reports_objective();
    let batches = model.term::<Batches>().map(|batches| (batches, batches.assignment.usage(h)));
    let by_cell = write_by_cell(folder, space, cells, k, [(L, &proportions), (H, &row_of_h)])?;
    let Some((folder, [l_draft, h_draft])) = folder.own.as_ref().zip(by_cell) else { return Ok(None) };
    let mut progress = folder.draft(PROGRESS)?;
    progress.append(progress_table(&state.history, has_objective).as_bytes())?;
    let all_features = 0..w.rows();
    let by_feature = |name, fill: Fill| {
        factors::write(folder.draft(name)?, features, std::slice::from_ref(&all_features), k, watch, fill)?
            .finish()
    };
    let mut drafts = vec![
        (L, l_draft),
        (F, by_feature(F, &frequencies)?),
        (H, h_draft),
        (W, by_feature(W, &row_of_w)?),
        (PROGRESS, progress),
        (CELLS, folder.draft(CELLS)?.copy_of(cells)?),
        (FEATURES, folder.draft(FEATURES)?.copy_of(features)?),
    ];
    if let Some(weights) = &state.weights {
        let weights = weights.iter().copied().map(f64::from);
        drafts.push((
            WEIGHTS,
            topicstream_exchange::weights::write(folder.draft(WEIGHTS)?, features, weights)?,
        ));
    }
    if let Some((batches, usage)) = batches {
        let multiplier =
            |batch, feature| Some(batches.multiplier(&usage, w, batch, feature)).filter(|&g| g > 0.0);
        drafts.push((
            BATCHES,
            batch_tables::write_batches(folder.draft(BATCHES)?, cells, &batches.assignment)?,
        ));
        drafts.push((
            MULTIPLIERS,
            batch_tables::write_multipliers(
                folder.draft(MULTIPLIERS)?,
                features,
                &batches.assignment.names,
                &multiplier,
                watch,
            )?,
        ));
    }
    if let Some(sets) = sets {
        let frequency = &|feature, topic| reported.frequency(feature, topic);
        let guided = Guided {
            sets,
            names: state.header.settings.set_names(),
            layout,
            shares: &topic_shares,
            frequency,
        };
        drafts.extend(guided.drafts(folder, features)?);
        guided.log();
    }
    let summary = Summary {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        likelihood: Some(Likelihood {
            loglik: last.loglik,
            loglik_multinom: last.loglik_multinom,
            deviance: last.deviance,
        }),
        objective: has_objective.then_some(last.loss),
        kkt: last.kkt,
        converged: state.has_converged(),
        finished: state.is_finished(),
        recent_gain: history::gain(&state.losses(), history::WINDOW),
        seconds: state.seconds,
        empty_cells: totals.empty_cells(),
        empty_features: totals.empty_features(),
        topic_shares,
        priors: state.engine().and_then(Engine::strengths).map(|strengths| reported.priors(strengths)),
        likeness_to_earlier: model
            .term::<EarlierCells<T>>()
            .map_or(Vec::new(), |earlier| earlier.likeness(w, state.header.settings.earlier_topics())),
        header: state.header.clone(),
        restored: None,
        files: Default::default(),
    };
    retire(folder)?;
    commit(folder, drafts, summary).map(Some)
}
