//! Whether the genes of a set rise with its score more than other genes do.
//!
//! Real counts have structure that no fit takes up, so with enough cells any score goes with most genes. Each gene's z is
//! therefore measured against those of unlisted genes that are about as abundant.

/// A gene is tested if at least this many cells have a count of it.
pub const LEAST_CELLS: usize = 10;
/// A set needs this many such genes.
pub const LEAST_GENES: usize = 5;
/// The genes in a stratum of abundance, and the unlisted ones that it needs for a spread.
const STRATUM: usize = 500;
const LEAST_UNLISTED: usize = 10;
/// The median absolute deviation of a normal distribution, times this, is its standard deviation.
const MAD_TO_SD: f32 = 1.4826;
/// A gene counts towards the evidence for its set with a z of at most this, so that a few genes cannot carry the set.
const MOST_PER_GENE: f32 = 3.0;
const ENOUGH_EVIDENCE: f64 = 5.0;
/// A gene rises with a score from this z on. A set describes a program if at least so many of its genes do, and enough of them.
pub const RISING: f32 = 2.0;
pub const LEAST_RISING: usize = 4;
/// A long set also does if it holds half of all the genes from this z on, and at least this many.
const CLEAR: f32 = 3.5;
const ENOUGH_CLEAR: usize = 10;
/// The genes that a set shares with no other speak for it if they are this many, and take part from this evidence on.
pub const ENOUGH_OWN: usize = 10;
const OWN_EVIDENCE: f64 = 3.0;

/// What the counts say of a gene set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Supported,
    /// Its genes vary together, but too few of them for the set to describe a program.
    Weak,
    /// Only the genes that it shares with a better supported set do.
    Borrowed,
    /// A fixed topic holds its program, and cannot give it up.
    Fixed,
    /// Enough of its genes rise, but they are too few to rule out chance.
    Unclear,
    Absent,
    TooFewGenes,
}

/// The genes that can be tested, the most abundant first.
pub struct Tested(pub Vec<usize>);

fn median(values: &mut [f32]) -> f32 {
    *values.select_nth_unstable_by(values.len() / 2, f32::total_cmp).1
}

impl Tested {
    /// For each tested gene, how far its value lies from the median of the unlisted genes of its stratum, and their spread.
    /// The other genes get NaN.
    fn departures(&self, values: &[f32], listed: &[usize]) -> Vec<[f32; 2]> {
        let mut departures = vec![[f32::NAN; 2]; values.len()];
        let (genes, strata) = (self.0.len(), (self.0.len() / STRATUM).max(1));
        for stratum in (0..strata).map(|at| &self.0[at * genes / strata..(at + 1) * genes / strata]) {
            let unlisted = stratum.iter().filter(|gene| listed.binary_search(gene).is_err());
            let mut null: Vec<f32> = unlisted.map(|&gene| values[gene]).collect();
            let (mut centre, mut spread) = (0.0, 0.0);
            if null.len() >= LEAST_UNLISTED {
                centre = median(&mut null);
                null.iter_mut().for_each(|value| *value = (*value - centre).abs());
                spread = MAD_TO_SD * median(&mut null);
            }
            stratum.iter().for_each(|&gene| departures[gene] = [values[gene] - centre, spread]);
        }
        departures
    }

    /// Standardises each gene's `z` within its stratum.
    pub fn standardise(&self, z: &[f32], listed: &[usize]) -> Vec<f32> {
        self.departures(z, listed)
            .into_iter()
            .map(|[departure, spread]| departure / spread.max(1.0))
            .collect()
    }

    /// Between kinds of cell most genes differ surely, and what sets a marker apart is by how much. So this standardises each
    /// gene's relative change, and takes its `z` only if that says less.
    pub fn standardise_changes(&self, z: &[f32], changes: &[f32], listed: &[usize]) -> Vec<f32> {
        let lesser = |([z, _], [change, spread]): ([f32; 2], [f32; 2])| match z.is_nan() {
            true => z,
            false => (change / spread.max(f32::MIN_POSITIVE)).clamp(z.min(0.0), z.max(0.0)),
        };
        self.departures(z, listed).into_iter().zip(self.departures(changes, listed)).map(lesser).collect()
    }
}

/// The outcome for one set against one baseline.
#[derive(Clone, Copy)]
pub struct Judgement {
    pub verdict: Verdict,
    /// A z for the difference between the listed genes and the others.
    pub evidence: f64,
    /// The share of the listed genes that rise with the score.
    pub rising: f64,
}

fn bounded(z: f32) -> f64 {
    z.clamp(-MOST_PER_GENE, MOST_PER_GENE).into()
}

/// True if the genes with these standardised `z` are many enough to judge, and do not rise with the score.
pub fn take_no_part(z: &[f32]) -> bool {
    let size = z.len() as f64;
    z.len() >= ENOUGH_OWN && z.iter().copied().map(bounded).sum::<f64>() / size.sqrt() < OWN_EVIDENCE
}

/// `z` has been standardised, and the `listed` genes have all been tested. The share `enough_rising` of them must rise.
pub fn judge(z: &[f32], listed: &[usize], enough_rising: f64) -> Judgement {
    let own = || listed.iter().map(|&gene| z[gene]);
    let all = || z.iter().copied().filter(|z| !z.is_nan());
    let (size, others) = (listed.len() as f64, (all().count() - listed.len()) as f64);
    let mean_of_others = |term: &dyn Fn(f32) -> f64| {
        (all().map(term).sum::<f64>() - own().map(term).sum::<f64>()) / others.max(1.0)
    };
    let mean = mean_of_others(&bounded);
    let variance = mean_of_others(&|z| (bounded(z) - mean).powi(2)).max(1.0);
    let evidence =
        (own().map(bounded).sum::<f64>() / size - mean) / (variance * (size.recip() + others.recip())).sqrt();
    let risers = own().filter(|&z| z > RISING).count();
    let rising = risers as f64 / size;
    let clear = own().filter(|&z| z > CLEAR).count();
    let leads = clear >= ENOUGH_CLEAR && 2 * clear >= all().filter(|&z| z > CLEAR).count();
    let describes = (risers >= LEAST_RISING && rising >= enough_rising) || leads;
    let verdict = match (evidence >= ENOUGH_EVIDENCE, describes) {
        (true, true) => Verdict::Supported,
        (true, false) => Verdict::Weak,
        (false, true) => Verdict::Unclear,
        (false, false) => Verdict::Absent,
    };
    Judgement { verdict, evidence, rising }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on the first `size` of 2,000 genes, if `members` of those and `others` have a z of 6.
    fn verdict(size: usize, members: usize, others: usize) -> Verdict {
        let z = |gene: usize| {
            if gene < members || gene >= 2000 - others { 6.0 } else { [-1.0, 0.0, 1.0][gene % 3] }
        };
        judge(&(0..2000).map(z).collect::<Vec<_>>(), &(0..size).collect::<Vec<_>>(), 1.0 / 3.0).verdict
    }

    #[test]
    fn a_set_is_supported_if_it_is_largely_the_program_or_the_program_is_largely_in_it() {
        assert_eq!([verdict(60, 30, 100), verdict(300, 60, 20), verdict(5, 5, 100)], [Verdict::Supported; 3]);
        assert_eq!(verdict(100, 25, 100), Verdict::Weak);
        assert_eq!(verdict(10, 4, 100), Verdict::Unclear);
        assert_eq!([verdict(100, 3, 100), verdict(5, 2, 0)], [Verdict::Absent; 2]);
    }

    #[test]
    fn a_marker_stands_out_by_its_change_if_that_is_sure() {
        let z: Vec<f32> =
            (0..102).map(|gene| if gene == 1 { 1.0 } else { [30.0, 0.0, -30.0][gene % 3] }).collect();
        let changes: Vec<f32> = (0..102).map(|gene| if gene < 2 { 9.0 } else { z[gene] / 30.0 }).collect();
        let standardised = Tested((0..102).collect()).standardise_changes(&z, &changes, &[0, 1]);
        assert!(standardised[0] > 5.0 && standardised[1] == 1.0 && standardised[3] < 1.0);
    }

    #[test]
    fn what_all_genes_of_an_abundance_share_is_no_evidence() {
        let z: Vec<f32> =
            (0..1000).map(|gene| if gene < 500 { 40.0 } else { 0.0 } + [-9.0, 0.0, 9.0][gene % 3]).collect();
        let listed: Vec<usize> = (0..90).collect();
        let standardised = Tested((0..1000).collect()).standardise(&z, &listed);
        assert!(judge(&standardised, &listed, 0.5).evidence.abs() < 0.1);
    }
}
