//! The record of each full-data iteration, and the stopping rule read from it.

/// Iterations over which the gain is measured. A single one can gain little by chance.
pub const WINDOW: usize = 5;

/// The reported fit after one iteration: a line of `progress.tsv`.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub loglik: f64,
    pub loglik_multinom: f64,
    pub deviance: f64,
    /// `None` where it was not measured.
    pub kkt: Option<f64>,
    pub beta: f64,
    /// Time spent fitting so far, over all attempts.
    pub seconds: f64,
    /// What is minimised: half the deviance with any weights, plus the terms' penalties.
    pub loss: f64,
}

/// By how much the loss changed over the last `window` iterations, if there were that many.
pub fn gain(losses: &[f64], window: usize) -> Option<f64> {
    Some((losses[losses.len().checked_sub(window + 1)?] - losses[losses.len() - 1]).abs())
}

/// Whether the fit has stopped improving. Rejected steps gain nothing without being near the
/// optimum, so a window made up mostly of them counts only if the one before it was flat too.
pub fn has_settled(losses: &[f64], tolerance: f64) -> bool {
    let is_flat = |window| gain(losses, window).is_some_and(|gain| gain <= tolerance);
    let accepted = losses.windows(2).rev().take(WINDOW).filter(|pair| pair[1] < pair[0]).count();
    is_flat(WINDOW) && (2 * accepted > WINDOW || is_flat(2 * WINDOW))
}

/// Whether the next five iterations would gain no more than `tolerance`, if their gains kept shrinking as slowly as
/// the last ones did. The ratio is taken as at least ½, since one small gain can be luck.
pub fn is_settling(losses: &[f64], tolerance: f64) -> bool {
    let gains: Vec<f64> = losses.windows(2).rev().take(3).map(|pair| pair[0] - pair[1]).collect();
    let ratio = gains.windows(2).map(|pair| pair[0] / pair[1]).fold(0.5, f64::max);
    let to_come = || (1..=WINDOW as i32).map(|ahead| gains[0] * ratio.powi(ahead)).sum::<f64>();
    gains.len() >= 2 && gains.iter().all(|&gain| gain > 0.0) && to_come() <= tolerance
}

/// A guess at the iterations left, supposing that gains keep shrinking at their recent rate.
pub fn iterations_left(losses: &[f64], tolerance: f64) -> u64 {
    let (Some(recent), Some(both)) = (gain(losses, WINDOW), gain(losses, 2 * WINDOW)) else {
        return 6 * WINDOW as u64 - losses.len() as u64;
    };
    let shrink = (recent / (both - recent)).clamp(0.01, 0.7);
    (((tolerance / recent).ln() / shrink.ln() * WINDOW as f64).ceil() as u64).clamp(1, 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_and_shrinking_gains_foretell_the_end() {
        assert!(is_settling(&[100.0, 20.0, 12.0, 11.0], 1.0));
        assert!(!is_settling(&[100.0, 20.0, 19.8, 19.5], 1.0));
        assert!(!is_settling(&[100.0, 20.0, 12.0, 12.0], 1.0));
        assert!(is_settling(&[20.0, 12.0, 11.0], 1.0) && !is_settling(&[12.0, 11.9], 1.0));
    }

    #[test]
    fn a_run_of_rejections_is_not_convergence() {
        let stalled = [900.0, 800.0, 700.0, 600.0, 500.0, 400.0, 400.0, 400.0, 400.0, 400.0, 400.0];
        assert!(!has_settled(&stalled, 1.0));
        assert!(has_settled(&[9.0, 1.5, 1.4, 1.3, 1.2, 1.1, 1.0], 1.0));
        assert!(has_settled(&[4.0; 11], 1.0));
    }
}
