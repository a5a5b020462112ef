//! The tables that say what became of each gene set and of its genes.

use std::collections::HashMap;
use std::path::Path;

use topicstream_engine::guide::{Finding, GeneEvidence, LEAST_GENES, Verdict, chance};
use topicstream_engine::terms::gene_sets::GeneSets;
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::names::features;
use topicstream_exchange::table::{self, Columns, TableFormat, TableWriter};
use topicstream_store::output::kinds::{GUIDED, GUIDED_GENES};
use topicstream_store::output::{Draft, OwnFolder};
use topicstream_store::{Result, listing};

use super::layout::Layout;

/// A guided topic has drifted if its program's genes have less than this share of it.
const OWN_SHARE: f64 = 0.5;

/// What a guided topic has done with a gene.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Kept,
    Dropped,
    TakenUp,
    TooRare,
}

impl Fate {
    fn of(gene: &GeneEvidence, members: &[usize]) -> Self {
        match members.binary_search(&gene.feature) {
            Err(_) => Self::TakenUp,
            Ok(_) if gene.z.is_nan() => Self::TooRare,
            Ok(_) if chance(gene.z, true) >= 0.5 => Self::Kept,
            Ok(_) => Self::Dropped,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Kept => "kept",
            Self::Dropped => "dropped",
            Self::TakenUp => "taken up",
            Self::TooRare => "too rare",
        }
    }
}

fn name_of(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Supported => "supported",
        Verdict::Weak => "weak",
        Verdict::Borrowed => "borrowed",
        Verdict::Fixed => "in a fixed topic",
        Verdict::Unclear => "unclear",
        Verdict::Absent => "absent",
        Verdict::TooFewGenes => "too few genes",
    }
}

/// The guided topics of a fit that has ended.
pub struct Guided<'a> {
    pub sets: &'a GeneSets,
    pub names: &'a [String],
    pub layout: &'a Layout,
    /// Of all the topics of the results: their shares of the counts, and a feature's frequency in one.
    pub shares: &'a [f64],
    pub frequency: &'a dyn Fn(usize, usize) -> f64,
}

impl Guided<'_> {
    fn topic_of(&self, set: usize) -> usize {
        self.layout.k() - self.names.len() + set
    }

    fn genes_of(&self, set: usize) -> impl Iterator<Item = (&GeneEvidence, Fate)> {
        self.sets.findings[set].genes.iter().map(move |gene| (gene, Fate::of(gene, &self.sets.members[set])))
    }

    /// The other sets that stand for the same program.
    fn twins_of(&self, set: usize) -> impl Iterator<Item = usize> {
        let all = &self.sets.findings;
        (0..all.len()).filter(move |&other| {
            other != set && all[set].topic.is_some_and(|own| all[other].topic == Some(own))
        })
    }

    fn of_sets(&self) -> Columns {
        let all = || self.sets.findings.iter().enumerate();
        let texts =
            |text: &dyn Fn(usize, &Finding) -> String| table::texts(all().map(|(set, own)| text(set, own)));
        let count = |wanted: Fate| {
            table::integers(all().map(|own| self.genes_of(own.0).filter(|gene| gene.1 == wanted).count()))
        };
        let twins = |set| {
            self.twins_of(set).map(|other| topic_id(self.topic_of(other))).collect::<Vec<_>>().join(";")
        };
        table::named([
            ("topic", texts(&|set, _| topic_id(self.topic_of(set)))),
            ("gene_set", table::texts(self.names)),
            ("supported", texts(&|_, own| own.topic.is_some().to_string())),
            (
                "verdict",
                texts(&|set, own| {
                    if self.has_drifted(set) { "drifted" } else { name_of(own.verdict) }.to_owned()
                }),
            ),
            ("share", table::floats(all().map(|own| self.shares[self.topic_of(own.0)]))),
            ("evidence", table::floats(all().map(|own| own.1.evidence))),
            ("rising", table::floats(all().map(|own| own.1.rising))),
            ("measured", table::integers(self.sets.members.iter().map(Vec::len))),
            ("tested", table::integers(all().map(|own| own.1.tested))),
            ("kept", count(Fate::Kept)),
            ("dropped", count(Fate::Dropped)),
            ("taken_up", count(Fate::TakenUp)),
            ("covered_by", texts(&|_, own| own.covered_by.map(topic_id).unwrap_or_default())),
            ("same_as", texts(&|set, _| twins(set))),
        ])
    }

    /// The genes of one set, the surest first. `names` has each one's id and symbol.
    fn of_genes(&self, set: usize, names: &HashMap<usize, [String; 2]>) -> Columns {
        let topic = self.topic_of(set);
        let mut genes: Vec<_> = self.genes_of(set).collect();
        let strength = |gene: &GeneEvidence| gene.z.max(f64::NEG_INFINITY);
        genes.sort_by(|a, b| strength(b.0).total_cmp(&strength(a.0)));
        let name = |kind: usize| table::texts(genes.iter().map(|gene| &names[&gene.0.feature][kind]));
        table::named([
            ("topic", table::texts(genes.iter().map(|_| topic_id(topic)))),
            ("gene_set", table::texts(genes.iter().map(|_| &self.names[set]))),
            ("feature", name(0)),
            ("name", name(1)),
            ("fate", table::texts(genes.iter().map(|gene| gene.1.name()))),
            ("evidence", table::floats(genes.iter().map(|gene| gene.0.z))),
            ("frequency", table::floats(genes.iter().map(|gene| (self.frequency)(gene.0.feature, topic)))),
        ])
    }

    /// Both tables. `measured` is the table of the features.
    pub fn drafts(&self, folder: &OwnFolder, measured: &Path) -> Result<[(&'static str, Draft); 2]> {
        let genes = self.sets.findings.iter().flat_map(|finding| &finding.genes);
        let mut names: HashMap<usize, [String; 2]> =
            genes.map(|gene| (gene.feature, Default::default())).collect();
        features::each_of(measured, &mut |row, feature| {
            names.entry(row).and_modify(|own| *own = [feature.id, feature.name].map(str::to_owned));
        })?;
        let mut of_sets = TableWriter::new(folder.draft(GUIDED)?, TableFormat::Tsv);
        of_sets.write(self.of_sets())?;
        let mut of_genes = TableWriter::new(folder.draft(GUIDED_GENES)?, TableFormat::Tsv);
        (0..self.names.len()).try_for_each(|set| of_genes.write(self.of_genes(set, &names)))?;
        Ok([(GUIDED, of_sets.finish()?), (GUIDED_GENES, of_genes.finish()?)])
    }

    fn has_drifted(&self, set: usize) -> bool {
        let mut genes: Vec<usize> = self
            .twins_of(set)
            .chain([set])
            .flat_map(|own| self.genes_of(own))
            .map(|gene| gene.0.feature)
            .collect();
        genes.sort_unstable();
        genes.dedup();
        let share: f64 = genes.iter().map(|&gene| (self.frequency)(gene, self.topic_of(set))).sum();
        self.sets.findings[set].topic.is_some() && share < OWN_SHARE
    }

    /// Says what a reader must know before using the topics.
    pub fn log(&self) {
        let findings = &self.sets.findings;
        let label = |set: usize| format!("{} ({})", self.names[set], topic_id(self.topic_of(set)));
        let those = |is_meant: &dyn Fn(usize) -> bool| {
            let sets: Vec<usize> = (0..findings.len()).filter(|&set| is_meant(set)).collect();
            (!sets.is_empty()).then(|| listing(sets.into_iter().map(label)))
        };
        let supported = findings.iter().filter(|own| own.topic.is_some()).count();
        log::info!("{supported} of {} gene sets are supported; {GUIDED} has the evidence", findings.len());
        for (set, finding) in findings.iter().enumerate().filter(|own| own.1.topic.is_some()) {
            let covered = finding
                .covered_by
                .map(|topic| format!("; taken over from free topics, above all {}", topic_id(topic)));
            let twins: String =
                self.twins_of(set).map(|other| format!("; one program with {}", label(other))).collect();
            log::info!(
                "  {}: {:.2}% of the counts{}{twins}",
                label(set),
                100.0 * self.shares[self.topic_of(set)],
                covered.unwrap_or_default()
            );
        }
        let warnings = [
            (
                those(&|set| matches!(findings[set].verdict, Verdict::Absent | Verdict::Weak | Verdict::Borrowed)),
                "the counts do not support these gene sets, so no cell uses their topics".to_owned(),
            ),
            (
                those(&|set| findings[set].verdict == Verdict::TooFewGenes),
                format!("these gene sets have fewer than {LEAST_GENES} genes with enough counts, so they are not tested and no cell uses their topics"),
            ),
            (
                those(&|set| findings[set].verdict == Verdict::Unclear),
                "these gene sets may be present, but need more genes to be sure, so no cell uses their topics".to_owned(),
            ),
            (
                those(&|set| findings[set].verdict == Verdict::Fixed),
                "fixed topics hold the programs of these gene sets, so no cell uses the sets' own topics".to_owned(),
            ),
            (
                those(&|set| self.twins_of(set).next().is_some()),
                "these gene sets each stand for one program with another, which `same_as` names, and have equal parts of its usage".to_owned(),
            ),
            (
                those(&|set| self.has_drifted(set)),
                "these topics have drifted from their gene sets, and their names may mislead; raise --gene-set-strength".to_owned(),
            ),
        ];
        for (sets, text) in warnings {
            sets.inspect(|sets| log::warn!("{text}: {sets}"));
        }
    }
}
