//! Tests each gene set, and learns the program of each that is supported.
//!
//! A set is tested against two baselines. Against the free topics, it shows a program that they have missed. Against the
//! genes' overall frequencies, it shows one that they hold already.

use topicstream_kernels::Real;
use topicstream_store::Result;

use super::baseline::{Baseline, Covariation, RawCounts, Signature};
use super::finding::{Finding, GeneEvidence};
use super::judge::{
    ENOUGH_OWN, Judgement, LEAST_CELLS, LEAST_GENES, LEAST_RISING, RISING, Tested, Verdict, judge,
    take_no_part,
};
use super::program::{self, Program};
use crate::solver::{Factor, Pair, dot};

/// The sets that share a pass over the counts.
pub const SETS_AT_ONCE: usize = 16;
/// The share of a set's genes that must rise: against the free topics, and against the overall frequencies, where more do so
/// just for being high in some kind of cell.
const ENOUGH_RISING: [f64; 2] = [1.0 / 3.0, 0.5];
/// The free topics hold a program if this much more of its set rises against the overall frequencies than against them.
const COVERED: f64 = 0.1;
/// Cells could not tell two programs with this overlap apart, and would use either at random. This share of each one's
/// genes must also rise with the other.
const SAME_PROGRAM: f64 = 0.75;
const MUTUAL: f64 = 2.0 / 3.0;

/// How a set has done against one baseline.
struct Outcome {
    set: usize,
    /// Whether that baseline is the overall frequencies.
    is_covered: bool,
    judgement: Judgement,
    /// The standardised z of its tested genes.
    z: Vec<f32>,
    signature: Signature,
}

impl Outcome {
    fn is_supported(&self) -> bool {
        self.judgement.verdict == Verdict::Supported
    }

    /// The one that shows the set better, of that `beyond` the free topics and the `overall` one.
    fn better(beyond: Self, overall: Self) -> Self {
        let is_covered = match (beyond.is_supported(), overall.is_supported()) {
            (true, true) => overall.judgement.rising >= beyond.judgement.rising + COVERED,
            (false, false) => overall.judgement.evidence > beyond.judgement.evidence,
            (_, is_covered) => is_covered,
        };
        if is_covered { overall } else { beyond }
    }
}

/// What the second test gives for a supported set.
pub struct Learnt {
    pub program: Program,
    pub genes: Vec<GeneEvidence>,
    /// The listed genes that it keeps, and all the genes that rise with it, each in order.
    kept: Vec<usize>,
    risers: Vec<usize>,
}

impl Learnt {
    /// Two sets stand for one program if they would get much the same topic, and the genes of each rise with the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let follows = |own: &Self, other: &Self| {
            let rising = own.kept.iter().filter(|gene| other.risers.binary_search(gene).is_ok());
            rising.count() as f64 >= MUTUAL * own.kept.len() as f64
        };
        self.program.overlap(&other.program) >= SAME_PROGRAM && follows(self, other) && follows(other, self)
    }
}

pub struct Screen<'a> {
    counts: RawCounts<'a>,
    pub free: Baseline<'a>,
    overall: Baseline<'a>,
    tested: Tested,
    sets: &'a [Vec<usize>],
    /// The tested genes of each set.
    listed: Vec<Vec<usize>>,
}

impl<'a> Screen<'a> {
    /// `is_usable` is false for a feature that some batch did not measure.
    pub fn new<T: Real>(
        counts: RawCounts<'a>,
        fit: &Pair<T>,
        sets: &'a [Vec<usize>],
        is_usable: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let features = fit.w.rows();
        let mut w = fit.w.cast::<f32>();
        w.update_rows(|gene, row| row.iter_mut().for_each(|value| *value /= counts.scales[gene] as f32));
        let sums = w.column_sums();
        let sizes =
            Factor::from_rows(fit.h.rows(), 1, |cell, row| row[0] = dot(fit.h.row(cell), &sums) as f32);
        let all = sizes.column_sums()[0];
        let frequencies =
            Factor::from_rows(features, 1, |gene, row| row[0] = (counts.total(gene) / all) as f32);
        let overall = Baseline::new(counts, Pair { h: sizes, w: frequencies })?;
        let is_tested = |gene: &usize| overall.cells_with(*gene) >= LEAST_CELLS && is_usable(*gene);
        let mut tested: Vec<usize> = (0..features).filter(is_tested).collect();
        tested.sort_by(|&a, &b| counts.total(b).total_cmp(&counts.total(a)));
        Ok(Self {
            counts,
            free: Baseline::new(counts, Pair { h: fit.h.cast(), w })?,
            listed: sets.iter().map(|set| set.iter().copied().filter(is_tested).collect()).collect(),
            overall,
            tested: Tested(tested),
            sets,
        })
    }

    fn baseline(&self, is_covered: bool) -> &Baseline<'a> {
        if is_covered { &self.overall } else { &self.free }
    }

    /// Each gene's standardised z for a set, and the genes that may belong to its program.
    fn weigh(
        &self,
        set: usize,
        Covariation { z, slopes }: &Covariation,
        is_covered: bool,
    ) -> (Vec<f32>, Signature) {
        let listed = &self.listed[set];
        let change = |(gene, slope): (usize, &f32)| slope / self.counts.total(gene).max(1.0) as f32;
        let changes: Vec<f32> = slopes.iter().enumerate().map(change).collect();
        let z = if is_covered {
            self.tested.standardise_changes(z, &changes, listed)
        } else {
            self.tested.standardise(z, listed)
        };
        let signature = program::signature(&z, listed, &changes);
        (z, signature)
    }

    fn is_listed_by(&self, gene: usize, mut sets: impl Iterator<Item = usize>) -> bool {
        sets.any(|set| self.listed[set].binary_search(&gene).is_ok())
    }

    /// Tests some `sets`, each by the score of its own genes.
    fn test(&self, sets: &[usize], is_covered: bool) -> Result<Vec<Outcome>> {
        let baseline = self.baseline(is_covered);
        let as_listed = |&set: &usize| self.listed[set].iter().map(|&gene| (gene, 1.0)).collect();
        let found = baseline.covariation(&baseline.scores(sets.iter().map(as_listed).collect())?)?;
        let conclude = |(&set, found): (&usize, Covariation)| {
            let listed = &self.listed[set];
            let (z, signature) = self.weigh(set, &found, is_covered);
            let judgement = judge(&z, listed, ENOUGH_RISING[usize::from(is_covered)]);
            Outcome { set, is_covered, judgement, z: listed.iter().map(|&gene| z[gene]).collect(), signature }
        };
        Ok(sets.iter().zip(found).map(conclude).collect())
    }

    /// Gives every set its verdict, and returns the outcomes of the supported ones too.
    fn verdicts(&self) -> Result<(Vec<Finding>, Vec<Outcome>)> {
        let mut findings: Vec<Finding> =
            self.listed.iter().map(|listed| Finding::untested(listed.len())).collect();
        let testable: Vec<usize> =
            (0..findings.len()).filter(|&set| findings[set].tested >= LEAST_GENES).collect();
        let mut outcomes = Vec::new();
        for sets in testable.chunks(SETS_AT_ONCE) {
            let both = self.test(sets, false)?.into_iter().zip(self.test(sets, true)?);
            outcomes.extend(both.map(|(beyond, overall)| Outcome::better(beyond, overall)));
        }
        outcomes.sort_by(|a, b| b.judgement.rising.total_cmp(&a.judgement.rising));
        let mut supported: Vec<Outcome> = Vec::new();
        for mut outcome in outcomes {
            let genes = self.listed[outcome.set].iter().zip(&outcome.z);
            let own =
                genes.filter(|gene| !self.is_listed_by(*gene.0, supported.iter().map(|better| better.set)));
            let own: Vec<f32> = own.map(|gene| *gene.1).collect();
            if outcome.is_supported() && own.len() < outcome.z.len() && take_no_part(&own) {
                outcome.judgement.verdict = Verdict::Borrowed;
            }
            let (finding, Judgement { verdict, evidence, rising }) =
                (&mut findings[outcome.set], outcome.judgement);
            (finding.verdict, finding.evidence, finding.rising) = (verdict, evidence, rising);
            supported.extend(Some(outcome).filter(Outcome::is_supported));
        }
        Ok((findings, supported))
    }

    /// The genes for a set's second score. Those that other `supported` sets list would blend their programs into its own, so
    /// they are left out if it has enough others. Unlisted genes may count for no more than the listed ones, or they would lead it astray.
    fn own_signature(&self, Outcome { set, signature, .. }: &Outcome, supported: &[Outcome]) -> Signature {
        let listed = &self.listed[*set];
        let others = || supported.iter().map(|other| other.set).filter(|other| other != set);
        let own: Signature =
            signature.iter().copied().filter(|gene| !self.is_listed_by(gene.0, others())).collect();
        let mut chosen =
            if program::kept(&own, listed).len() >= ENOUGH_OWN { own } else { signature.clone() };
        program::limit_unlisted(&mut chosen, listed);
        chosen
    }

    /// Tests all genes again for `some` of the `supported` sets, now against the score of their likely genes. A set gets no
    /// program if too few of its own genes are left then.
    fn learn(&self, some: &[&Outcome], supported: &[Outcome]) -> Result<Vec<Option<Learnt>>> {
        let baseline = self.baseline(some[0].is_covered);
        let scores = baseline
            .scores(some.iter().map(|own| self.own_signature(own, supported)).collect())?
            .positive_part();
        let conclude = |(at, found): (usize, Covariation)| {
            let Outcome { set, is_covered, .. } = *some[at];
            let listed = &self.listed[set];
            let (z, signature) = self.weigh(set, &found, is_covered);
            let kept = program::kept(&signature, listed);
            let mut genes = self.sets[set].clone();
            genes.extend(signature.iter().filter(|gene| gene.1 >= 0.5).map(|gene| gene.0));
            genes.sort_unstable();
            genes.dedup();
            let mut program =
                Program::of(&signature, &found.slopes, &scores.of(at).collect::<Vec<_>>(), &self.free.rates);
            program::limit_unlisted(&mut program.0, listed);
            (kept.len() >= (listed.len() / 3).clamp(LEAST_RISING, ENOUGH_OWN) && program.total() > 0.0).then(
                || Learnt {
                    program,
                    kept,
                    risers: (0..z.len()).filter(|&gene| z[gene] > RISING).collect(),
                    genes: genes
                        .into_iter()
                        .map(|feature| GeneEvidence { feature, z: z[feature].into() })
                        .collect(),
                },
            )
        };
        Ok(baseline.covariation(&scores)?.into_iter().enumerate().map(conclude).collect())
    }

    /// The finding for each set without its topic and genes, and what has been learnt of each that is supported. The first
    /// `held` free topics are fixed.
    pub fn run(&self, held: usize) -> Result<Vec<(Finding, Option<Learnt>)>> {
        let (findings, supported) = self.verdicts()?;
        let mut all: Vec<_> = findings.into_iter().map(|finding| (finding, None)).collect();
        for are_covered in [false, true] {
            let alike: Vec<&Outcome> = supported.iter().filter(|own| own.is_covered == are_covered).collect();
            for some in alike.chunks(SETS_AT_ONCE) {
                for (outcome, learnt) in some.iter().zip(self.learn(some, &supported)?) {
                    let (finding, slot) = &mut all[outcome.set];
                    let holder = |own: &Learnt| own.program.levels_in(&self.free.rates).largest_holder();
                    finding.covered_by = learnt.as_ref().filter(|_| are_covered).map(holder);
                    match (learnt, finding.covered_by) {
                        (None, _) => finding.verdict = Verdict::Weak,
                        (_, Some(topic)) if topic < held => finding.verdict = Verdict::Fixed,
                        (learnt, _) => *slot = learnt,
                    }
                }
            }
        }
        Ok(all)
    }
}
