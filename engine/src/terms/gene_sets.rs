//! The gene sets that are to guide topics, and what has been found of each.
//!
//! This term adds nothing to the loss. The search ends by judging the sets, which adds the term [`super::guided`].

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use super::guided;
use crate::guide::{self, Finding, GeneEvidence, Judged, Verdict};
use crate::solver::Pair;
use crate::solver::term::{
    Counts, Dimensions, Footprint, FreeFit, Guidance, Guide, Outline, Saved, Subset, Term,
};

pub const KIND: &str = "gene sets";
/// A verdict is saved as its place here.
const VERDICTS: [Verdict; 7] = [
    Verdict::Supported,
    Verdict::Weak,
    Verdict::Absent,
    Verdict::TooFewGenes,
    Verdict::Borrowed,
    Verdict::Fixed,
    Verdict::Unclear,
];

#[derive(Clone, Debug, PartialEq)]
pub struct GeneSets {
    /// The pseudo-counts of a guided topic for each count of its program.
    pub strength: f64,
    /// The features of each set, in order.
    pub members: Vec<Vec<usize>>,
    /// One for each set, once they have been judged.
    pub findings: Vec<Finding>,
}

/// The outline of `sets` sets, which list `members` features between them.
pub fn outline(sets: usize, members: usize) -> Outline {
    Outline {
        name: "the gene sets",
        gene_sets: sets,
        memory: Footprint { shared: guide::bytes_of_findings(sets, members), ..Footprint::default() },
        ..Outline::default()
    }
}

/// Reads back what [`GeneSets::saved`] has written. A list follows its length.
struct Numbers<'a>(std::slice::Iter<'a, f64>);

impl Numbers<'_> {
    fn number(&mut self) -> Option<f64> {
        self.0.next().copied()
    }

    fn below(&mut self, limit: usize) -> Option<usize> {
        self.number().filter(|number| (0.0..limit as f64).contains(number)).map(|number| number as usize)
    }

    fn list<Item>(&mut self, mut item: impl FnMut(&mut Self) -> Option<Item>) -> Option<Vec<Item>> {
        (0..self.below(self.0.len())?).map(|_| item(self)).collect()
    }

    fn finding(&mut self, Dimensions { features, k, .. }: Dimensions) -> Option<Finding> {
        let gene = |all: &mut Self| Some(GeneEvidence { feature: all.below(features)?, z: all.number()? });
        Some(Finding {
            verdict: VERDICTS[self.below(VERDICTS.len())?],
            tested: self.below(features + 1)?,
            evidence: self.number()?,
            rising: self.number()?,
            topic: self.list(|all| all.below(k))?.pop(),
            covered_by: self.list(|all| all.below(k))?.pop(),
            genes: self.list(gene)?,
        })
    }
}

impl GeneSets {
    pub fn saved<T: Real>(&self) -> Saved<T> {
        let list =
            |items: &[usize]| [items.len()].iter().chain(items).map(|&item| item as f64).collect::<Vec<_>>();
        let mut numbers = vec![self.strength, self.members.len() as f64];
        numbers.extend(self.members.iter().flat_map(|set| list(set)));
        numbers.push(self.findings.len() as f64);
        for Finding { verdict, tested, evidence, rising, topic, covered_by, genes } in &self.findings {
            let verdict = VERDICTS.iter().position(|own| own == verdict).expect("all are listed");
            numbers.extend([verdict as f64, *tested as f64, *evidence, *rising]);
            numbers.extend([topic, covered_by].into_iter().flat_map(|own| list(own.as_slice())));
            numbers.push(genes.len() as f64);
            numbers.extend(genes.iter().flat_map(|gene| [gene.feature as f64, gene.z]));
        }
        Saved { kind: KIND.to_owned(), numbers, ..Saved::default() }
    }

    /// `None` if the `numbers` are not those of [`Self::saved`].
    pub fn parse(numbers: &[f64], dimensions: Dimensions) -> Option<Self> {
        let all = &mut Numbers(numbers.iter());
        let sets = Self {
            strength: all.number().filter(|&strength| strength > 0.0)?,
            members: all.list(|all| all.list(|all| all.below(dimensions.features)))?,
            findings: all.list(|all| all.finding(dimensions))?,
        };
        Some(sets).filter(|sets| [0, sets.members.len()].contains(&sets.findings.len()))
    }
}

impl<T: Real> Term<T> for GeneSets {
    fn accepts(saved: &Saved<T>, dimensions: Dimensions) -> bool {
        Self::parse(&saved.numbers, dimensions).is_some()
    }

    fn from_saved(saved: &Saved<T>, Counts { matrix, .. }: Counts) -> Result<Self> {
        let dimensions = Dimensions { cells: matrix.cells(), features: matrix.features(), k: usize::MAX };
        Ok(Self::parse(&saved.numbers, dimensions).expect("it has been accepted"))
    }

    fn on_subsample(self: Arc<Self>, _: Subset) -> Result<Arc<dyn Term<T>>> {
        Ok(self)
    }

    fn guide(&self) -> Option<&dyn Guide<T>> {
        Some(self)
    }
}

impl<T: Real> Guide<T> for GeneSets {
    fn add_topics(&self, free: FreeFit<T>) -> Result<(Pair<T>, Guidance<T>)> {
        let Judged { pair, findings, mut programs } = guide::judge_sets(free, &self.members)?;
        programs.iter_mut().for_each(|entry| entry.count *= self.strength);
        let topics = findings.iter().map(|finding| finding.topic).collect();
        let prior = (!programs.is_empty()).then(|| guided::saved(programs, pair.w.k()));
        let terms = [Self { findings, ..self.clone() }.saved()].into_iter().chain(prior).collect();
        Ok((pair, Guidance { topics, terms }))
    }
}
