//! The columns of `obs` by which scanpy's plots can show the topics.

use std::collections::HashSet;
use std::path::Path;

use hdf5::Group;
use topicstream_store::{Result, Watch};

use super::elements::{Array, attribute, group, unicode, write_categories};
use crate::factors::{self, topic_id};
use crate::table::{self, TableReader};
use crate::write::Outcome;

/// The column with each cell's largest topic.
const MAIN: &str = "topics_main";

/// A topic that some cells may use.
pub struct ShownTopic {
    /// Its number, from 0.
    pub topic: usize,
    /// Its name, or else its id.
    pub label: String,
    /// Such as `#0072b2`.
    pub colour: String,
}

pub struct TopicColumns<'a> {
    proportions: TableReader,
    topics: &'a [ShownTopic],
    /// Each column's name, and its topic. A topic's id comes before its name.
    columns: Vec<(String, usize)>,
    main_codes: Vec<i16>,
}

/// The values of a column in single precision, which is enough for a plot.
fn singles(table: &TableReader, name: &str) -> Result<impl Iterator<Item = Result<f32>>> {
    Ok(table.batches(&[name.to_owned()], table::BATCH)?.flat_map(|batch| {
        match batch.and_then(|batch| table::as_floats(&batch[0], &table.path)) {
            Ok(values) => values.into_iter().map(|value| Ok(value as f32)).collect(),
            Err(error) => vec![Err(error)],
        }
    }))
}

/// The place of each cell's largest topic among the `topics`, or −1.
fn main_codes(proportions: &TableReader, topics: &[ShownTopic], watch: &Watch) -> Result<Vec<i16>> {
    let mut codes = Vec::with_capacity(proportions.rows());
    factors::read(&proportions.path, |batch| {
        let code = |row: &[f64]| {
            let share = |at: &usize| row[topics[*at].topic];
            let largest = (0..topics.len()).rev().max_by(|a, b| share(a).total_cmp(&share(b)));
            // A cell without counts has equal shares.
            largest
                .filter(|at| row.len() == 1 || share(at) > 1.0 / row.len() as f64)
                .map_or(-1, |at| at as i16)
        };
        codes.extend(batch.values.chunks(batch.k).map(code));
        watch.check()
    })?;
    Ok(codes)
}

impl<'a> TopicColumns<'a> {
    /// A name gets no column if a feature has it too, since scanpy would then refuse to plot either.
    pub fn new(proportions: &Path, features: &Path, topics: &'a [ShownTopic], watch: &Watch) -> Result<Self> {
        let ids = topics.iter().map(|own| (topic_id(own.topic), own.topic));
        let mut columns: Vec<_> =
            ids.chain(topics.iter().map(|own| (own.label.replace('/', "_"), own.topic))).collect();
        let mut free: HashSet<String> = columns.iter().map(|own| own.0.clone()).collect();
        free.retain(|name| ![".", "_index", MAIN].contains(&name.as_str()));
        let features = TableReader::open(features)?;
        features.each_text(&features.names()[0], |_, name| {
            if free.remove(name) {
                log::warn!("the topic {name:?} gets no column of that name in obs, because a feature is called so too");
            }
            Ok(())
        })?;
        columns.retain(|own| free.remove(&own.0));
        let proportions = TableReader::open(proportions)?;
        Ok(Self { main_codes: main_codes(&proportions, topics, watch)?, proportions, topics, columns })
    }

    /// Whether the annotation `name` of the `cells` has the shares of `topic`.
    fn has_shares(&self, cells: &TableReader, name: &str, topic: usize) -> Result<bool> {
        for (held, own) in singles(cells, name)?.zip(singles(&self.proportions, &topic_id(topic))?) {
            if held? != own? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether their annotation [`MAIN`] has the label of each cell's largest topic, wherever both have one.
    fn has_main_labels(&self, cells: &TableReader) -> Result<bool> {
        let mut is_same = true;
        cells.each_text(MAIN, |row, text| {
            let own = usize::try_from(self.main_codes[row]).ok().map(|at| &self.topics[at].label);
            is_same &= text.is_empty() || own.is_none_or(|own| own == text);
            Ok(())
        })?;
        Ok(is_same)
    }

    /// Whether an annotation of the `cells` is one of these columns, from a fitted object.
    pub fn repeats(&self, cells: &TableReader, name: &str) -> Result<bool> {
        let is_same = match self.columns.iter().find(|own| own.0 == name) {
            Some(&(_, topic)) => self.has_shares(cells, name, topic)?,
            None if name == MAIN => self.has_main_labels(cells)?,
            None => return Ok(false),
        };
        if !is_same {
            log::warn!(
                "the annotation {name:?} becomes \"{name}_original\", since the topics need that name"
            );
        }
        Ok(is_same)
    }

    fn write_main(&self, frame: &Group) -> Outcome {
        let main = group(frame, MAIN, "categorical")?;
        attribute(&main, "ordered", &false)?;
        Array::new::<i16>(&main, "codes", self.main_codes.len(), "array")?
            .extend(self.main_codes.iter().copied())?;
        Ok(write_categories(&main, "string-array", self.topics.iter().map(|own| unicode(&own.label)))?)
    }

    /// Writes them into `frame`, and returns their names.
    pub fn write(&self, frame: &Group, watch: &Watch) -> Outcome<Vec<String>> {
        for (done, (name, topic)) in self.columns.iter().enumerate() {
            watch.step("writing the topics into obs", done, self.columns.len())?;
            let mut array = Array::new::<f32>(frame, name, self.proportions.rows(), "array")?;
            for batch in self.proportions.batches(&[topic_id(*topic)], table::BATCH)? {
                let shares = table::as_floats(&batch?[0], &self.proportions.path)?;
                array.extend(shares.into_iter().map(|share| share as f32))?;
            }
        }
        self.write_main(frame)?;
        Ok(self.columns.iter().map(|own| own.0.clone()).chain([MAIN.to_owned()]).collect())
    }

    /// Writes the colours where scanpy looks for them.
    pub fn write_colours(&self, uns: &Group) -> hdf5::Result<()> {
        Array::new::<hdf5::types::VarLenUnicode>(
            uns,
            &format!("{MAIN}_colors"),
            self.topics.len(),
            "string-array",
        )?
        .extend(self.topics.iter().map(|own| unicode(&own.colour)))
    }
}
