//! Says what each topic looks like: an identity or an activity, and any sign that it is an artefact.

mod captured;
mod content;
mod families;
mod usage;

use std::fmt::{self, Display};
use std::path::PathBuf;

use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::{self, Columns};
use topicstream_store::Result;

use self::content::Content;
use self::families::Family;
use self::usage::Usage;
use super::evidence;
use super::markers::{MarkerTable, read};
use crate::run::{Attempt, Results};

const TOP_GENES: usize = 10;
/// A topic whose [`Usage::leading`] is at least this is an identity.
const IDENTITY: f64 = 0.7;
/// A topic is marked if a family has half its counts, or this share of them and this many times its share in all topics.
const LARGE_SHARE: f64 = 0.2;
const ENRICHMENT: f64 = 4.0;
/// Kinds of cell differ in size too, so a topic is marked only from this correlation on.
const SIZE_CORRELATION: f64 = 0.7;

/// How to describe the topics.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DescribeOptions {
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
}

/// What part a topic plays in the cells that use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopicKind {
    /// It is their largest topic, as that of a cell type is.
    Identity,
    /// They use it beside a larger one, as they do the cell cycle.
    Activity,
}

/// A sign that a topic may be an artefact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TopicMark {
    /// It follows only the noise of a few abundant features.
    FewFeatures,
    /// It is largely mitochondrial RNA.
    Mitochondrial,
    /// It is largely ribosomal RNA, or that of ribosomal proteins.
    Ribosomal,
    /// It is largely haemoglobin.
    Haemoglobin,
    /// It is largely nuclear RNA, such as MALAT1.
    Nuclear,
    /// Its share follows the library size.
    LibrarySize,
}

impl Display for TopicKind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(if *self == Self::Identity { "identity" } else { "activity" })
    }
}

impl Display for TopicMark {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::FewFeatures => "few features",
            Self::Mitochondrial => "mitochondrial",
            Self::Ribosomal => "ribosomal",
            Self::Haemoglobin => "haemoglobin",
            Self::Nuclear => "nuclear",
            Self::LibrarySize => "library size",
        })
    }
}

/// The mark of each of [`Family::ALL`].
const FAMILY_MARKS: [TopicMark; Family::ALL.len()] =
    [TopicMark::Mitochondrial, TopicMark::Ribosomal, TopicMark::Haemoglobin, TopicMark::Nuclear];

/// What one topic looks like.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TopicDescription {
    /// Its number, from 0.
    pub topic: usize,
    /// The gene set that guides it, if one does.
    pub gene_set: Option<String>,
    /// Whether the counts do not support that set. No cell then uses the topic, and its other fields say nothing.
    pub is_unsupported: bool,
    /// Its share of the counts.
    pub share: f64,
    /// How closely it recurs in the good fits that the search saw; `None` without a search.
    pub stability: Option<f64>,
    /// A z for how surely cells that did not shape it differ in it, beyond the clearer topics. `None` if the cells or features are
    /// too few for that test.
    pub evidence: Option<f64>,
    /// Whether it looks like an identity or an activity.
    pub kind: TopicKind,
    /// Any signs of an artefact.
    pub marks: Vec<TopicMark>,
    /// The symbols of up to ten features that are surely raised in it, the highest gene score first.
    pub top_genes: Vec<String>,
    leading: f64,
    size_correlation: f64,
    families: [f64; Family::ALL.len()],
}

impl TopicDescription {
    /// Whether its evidence is below 5, so that it may be noise or repeat another topic.
    pub fn lacks_evidence(&self) -> bool {
        self.evidence.is_some_and(|z| z < evidence::ENOUGH)
    }

    /// Its kind, or that it is not supported.
    pub(crate) fn kind_in_words(&self) -> String {
        if self.is_unsupported { "not supported".to_owned() } else { self.kind.to_string() }
    }

    /// The marks, as a list in words.
    pub fn marks_in_words(&self) -> String {
        self.marks.iter().map(TopicMark::to_string).collect::<Vec<_>>().join(", ")
    }
}

fn suspects(contents: &[Content]) -> Vec<usize> {
    (0..contents.len()).filter(|&topic| contents[topic].suspect.is_some()).collect()
}

/// The symbols of the few abundant features whose noise a topic follows, if it does.
fn captors<'a>(content: &'a Content, usage: &Usage) -> Option<&'a [String]> {
    content
        .suspect
        .as_ref()
        .filter(|(suspect, _)| suspect.is_captured(usage))
        .map(|(_, symbols)| &symbols[..])
}

/// Describes each topic of `results`, without its top genes.
pub fn topics(results: &Results, markers: &MarkerTable, attempt: &Attempt) -> Result<Vec<TopicDescription>> {
    let summary = &results.summary;
    let contents = content::of(results, attempt)?;
    let usages = usage::of(results, &suspects(&contents), attempt)?;
    let overall = |family: usize| -> f64 {
        contents.iter().zip(&summary.topic_shares).map(|(own, share)| share * own.families[family]).sum()
    };
    let describe = |(topic, (content, usage)): (usize, (&Content, &Usage))| {
        let is_large = |&family: &usize| {
            let share = content.families[family];
            share >= 0.5 || share >= LARGE_SHARE.max(ENRICHMENT * overall(family))
        };
        let few = captors(content, usage).map(|_| TopicMark::FewFeatures);
        let families = (0..FAMILY_MARKS.len()).filter(is_large).map(|family| FAMILY_MARKS[family]);
        let size = (usage.size_correlation.abs() >= SIZE_CORRELATION).then_some(TopicMark::LibrarySize);
        let is_unsupported = summary.is_unsupported(topic);
        TopicDescription {
            topic,
            gene_set: summary.gene_set_of(topic).map(str::to_owned),
            is_unsupported,
            share: summary.present_shares()[topic],
            stability: summary.header.topic_stability.get(topic).copied(),
            evidence: markers
                .evidence
                .as_ref()
                .and_then(|evidence| evidence.of(topic))
                .filter(|_| !is_unsupported),
            kind: if usage.leading >= IDENTITY { TopicKind::Identity } else { TopicKind::Activity },
            marks: few.into_iter().chain(families).chain(size).filter(|_| !is_unsupported).collect(),
            top_genes: Vec::new(),
            leading: usage.leading,
            size_correlation: usage.size_correlation,
            families: content.families,
        }
    };
    Ok(contents.iter().zip(&usages).enumerate().map(describe).collect())
}

/// Takes the top genes from the table of `markers`.
pub fn add_top_genes(
    topics: &mut [TopicDescription],
    results: &Results,
    markers: &MarkerTable,
    attempt: &Attempt,
) -> Result<()> {
    read::each_topic(&markers.path, markers.source(results), attempt, |topic, markers| {
        let raised = markers.drain(..).filter(read::Marker::is_raised);
        topics[topic].top_genes = raised.take(TOP_GENES).map(|marker| marker.name).collect();
        Ok(())
    })
}

/// The topics' table.
pub fn columns(topics: &[TopicDescription]) -> Columns {
    let texts = |text: &dyn Fn(&TopicDescription) -> String| table::texts(topics.iter().map(text));
    let floats = |value: &dyn Fn(&TopicDescription) -> f64| table::floats(topics.iter().map(value));
    let mut columns = table::named([
        ("topic", texts(&|own| topic_id(own.topic))),
        ("share", floats(&|own| own.share)),
        ("stability", floats(&|own| own.stability.unwrap_or(f64::NAN))),
        ("kind", texts(&TopicDescription::kind_in_words)),
        ("marks", texts(&TopicDescription::marks_in_words)),
        ("top_genes", texts(&|own| own.top_genes.join(", "))),
        ("leading", floats(&|own| own.leading)),
        ("size_correlation", floats(&|own| own.size_correlation)),
    ]);
    let family = |(at, mark): (usize, &TopicMark)| (mark.to_string(), floats(&|own| own.families[at]));
    columns.extend(FAMILY_MARKS.iter().enumerate().map(family));
    columns.push(("evidence".to_owned(), floats(&|own| own.evidence.unwrap_or(f64::NAN))));
    if topics.iter().any(|own| own.gene_set.is_some()) {
        columns.push(("gene_set".to_owned(), texts(&|own| own.gene_set.clone().unwrap_or_default())));
    }
    columns
}

/// Warns of the topics of a fit that follow only a few abundant features. L is read only if some may.
pub fn warn_of_captured_topics(results: &Results, attempt: &Attempt) -> Result<()> {
    let contents = content::of(results, attempt)?;
    let suspects = suspects(&contents);
    if suspects.is_empty() {
        return Ok(());
    }
    let usages = usage::of(results, &suspects, attempt)?;
    let name = |topic: usize| {
        captors(&contents[topic], &usages[topic])
            .map(|own| format!("{} ({})", topic_id(topic), own.join(", ")))
    };
    let named: Vec<String> = (0..contents.len()).filter_map(name).collect();
    let remedy = match results.summary.header.settings.weights {
        None => "fit with --weights balanced",
        Some(_) => "give those features lower weights, or leave them out",
    };
    if !named.is_empty() {
        log::warn!(
            "some topics follow only the noise of a few abundant features, and may have displaced real programs: {}; {remedy}",
            named.join(", ")
        );
    }
    Ok(())
}
