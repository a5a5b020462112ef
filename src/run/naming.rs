//! Reads the user's table of names, and gives them to a run.

use std::collections::HashSet;
use std::path::Path;

use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::without_guard;
use topicstream_exchange::text::TextTable;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::RUN;
use topicstream_store::{Error, Result, listing};

use super::names::{Flaw, TopicNames};
use super::results::Results;
use super::state::Header;
use super::{derived, tables, wire};

/// A row of the user's table. It leaves as it is what it has no column for.
struct Change {
    topic: usize,
    name: Option<String>,
    colour: Option<String>,
}

/// The changes that the table at `path` asks for, among `k` topics with their `present` names.
fn read(path: &Path, present: &TopicNames, k: usize) -> Result<Vec<Change>> {
    let refuse = |(cause, remedy): Flaw| Error::input(path, cause, remedy);
    let table = TextTable::of_labels(path)?;
    let header = &table.header;
    let find = |names: &[&str]| names.iter().find_map(|name| table.named(name));
    let mut places = [find(&["topic"]), find(&["name", "topic_name"]), find(&["colour", "color"])];
    let lacks_header = places[0].is_none() && header.len() <= 3 && present.find(header[0].trim(), k).is_ok();
    if lacks_header {
        places = [0, 1, 2].map(|at| (at < header.len()).then_some(at));
    }
    let ([Some(topics), names @ Some(_), colours] | [Some(topics), names, colours @ Some(_)]) = places else {
        let cause = format!("has the columns {}", listing(header));
        return Err(refuse((cause, "give the columns topic and name, and if you like colour")));
    };
    let (mut changes, mut seen) = (Vec::new(), HashSet::new());
    let first = lacks_header.then(|| Ok(header.clone()));
    for row in first.into_iter().chain(table.rows((0..header.len()).collect())?) {
        let row = row?;
        let field = |at: usize| without_guard(row[at].trim());
        if (0..row.len()).all(|at| field(at).is_empty()) {
            continue;
        }
        let topic = present.find(field(topics), k).map_err(refuse)?;
        if !seen.insert(topic) {
            return Err(refuse((format!("has two rows for {}", topic_id(topic)), "keep one of them")));
        }
        let [name, colour] = [names, colours].map(|place| place.map(|at| field(at).to_owned()));
        changes.push(Change { topic, name, colour });
    }
    if seen.is_empty() {
        return Err(refuse(("has no rows".to_owned(), "give a row for each topic that is to be named")));
    }
    Ok(changes)
}

fn changed(mut names: TopicNames, changes: &[Change]) -> std::result::Result<TopicNames, Flaw> {
    for Change { topic, name, colour } in changes {
        name.iter().try_for_each(|name| names.set_name(*topic, name))?;
        colour.iter().try_for_each(|colour| names.set_colour(*topic, colour))?;
    }
    names.require_distinct().map(|()| names)
}

/// Makes the `changes` of the user's `table` in the finished `run`.
fn rename(run: &Path, changes: &[Change], table: &Path) -> Result<Results> {
    let folder = Outputs::default().folder(run, &RUN)?;
    // Another job may have changed the run before it was locked.
    let mut results = Results::open(run)?;
    let names = changed(results.summary.names().clone(), changes)
        .map_err(|(cause, remedy)| Error::input(table, cause, remedy))?;
    if names != results.summary.header.names {
        results.summary.header.names = names;
        tables::replace_summary(&folder, &results.summary)?;
        if run.join(derived::REPORT).exists() {
            log::warn!(
                "{}: shows the earlier names until it is made again",
                run.join(derived::REPORT).display()
            );
        }
    }
    Ok(results)
}

/// Names the topics of `run` as the `table` says. An object that keeps its findings in its own run makes the same changes there.
pub fn name(run: &Path, table: &Path) -> Result<Results> {
    let summary = Results::open(run)?.summary;
    let changes = read(table, summary.names(), summary.k())?;
    let results = rename(run, &changes, table)?;
    let restored = results.summary.restored.as_ref().filter(|own| own.cache == own.run);
    if let Some(own_run) = restored.and_then(|own| own.run.as_ref())
        && let Err(error) = rename(own_run, &changes, table)
    {
        log::warn!("the object's run keeps its earlier names: {error}");
    }
    Ok(results)
}

/// The names of the run in `folder`, whose checkpoint has this `header`. Naming changes only the results.
pub fn latest(folder: &Path, header: &Header) -> TopicNames {
    wire::read_summary(folder).map_or_else(|_| header.names.clone(), |summary| summary.header.names)
}
