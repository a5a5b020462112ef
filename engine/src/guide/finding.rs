//! What has been found of a gene set.

use super::judge::Verdict;

/// A gene of a supported set, or one that its topic has taken up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GeneEvidence {
    pub feature: usize,
    /// How far it rises with the program beyond genes of like abundance. NaN if it is too rare to tell.
    pub z: f64,
}

/// What has been found of one set.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub verdict: Verdict,
    /// Its genes that are in enough cells.
    pub tested: usize,
    /// A z for how far they rise with its score beyond other genes, and the share of them that do. NaN with too few.
    pub evidence: f64,
    pub rising: f64,
    /// The topic of the fit that a supported set gets. Sets that stand for one program get the same.
    pub topic: Option<usize>,
    /// The free topic that had most of the program, if the free topics held it.
    pub covered_by: Option<usize>,
    pub genes: Vec<GeneEvidence>,
}

impl Finding {
    /// That of a set with this many `tested` genes, before anything else is known.
    pub(super) fn untested(tested: usize) -> Self {
        let (evidence, rising) = (f64::NAN, f64::NAN);
        Self {
            verdict: Verdict::TooFewGenes,
            tested,
            evidence,
            rising,
            topic: None,
            covered_by: None,
            genes: Vec::new(),
        }
    }
}
