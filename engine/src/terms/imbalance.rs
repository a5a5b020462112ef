//! How unevenly the topics are spread over the batches.
//!
//! A shift of every cell of a batch towards one topic can be undone by the batch's multipliers, so the
//! likelihood hardly tells the two apart. A small penalty on the imbalance settles it in favour of
//! topics that the batches share.

use crate::solver::Factor;

/// Keeps the slope finite where a batch lacks a topic, so that it can stay absent.
const SMOOTHING: f64 = 0.1;

/// With N the counts of a topic in a batch, E those if all batches had the same composition, and
/// r = N/E, the imbalance is Σ E φ(r), where φ(r) = (r + ε) log((r + ε)/(1 + ε)). For ε = 0 that is the
/// total count times the mutual information of topic and batch.
pub struct Imbalance {
    pub value: f64,
    /// Its derivative by each N, batch after batch.
    pub slopes: Vec<f64>,
}

impl Imbalance {
    /// `usage` holds the sums of H in each batch, and `sums` the column sums of W.
    pub fn of(usage: &Factor<f64>, sums: &[f64]) -> Self {
        let k = usage.k();
        let counts: Vec<f64> =
            usage.values().iter().zip(sums.iter().cycle()).map(|(usage, sum)| usage * sum).collect();
        let total: f64 = counts.iter().sum();
        let batch_shares: Vec<f64> = counts.chunks(k).map(|row| row.iter().sum::<f64>() / total).collect();
        let topic_shares: Vec<f64> =
            (0..k).map(|topic| counts[topic..].iter().step_by(k).sum::<f64>() / total).collect();
        let mut value = 0.0;
        let mut slopes = Vec::with_capacity(counts.len());
        // E depends on N through the totals of its batch, of its topic and of all. These collect the
        // derivatives by those three.
        let mut by_batch = vec![0.0; batch_shares.len()];
        let mut by_topic = vec![0.0; k];
        let mut by_total = 0.0;
        for (at, count) in counts.iter().enumerate() {
            let share = batch_shares[at / k] * topic_shares[at % k];
            let ratio = if share > 0.0 { count / (share * total) } else { 1.0 };
            let log = libm::log((ratio + SMOOTHING) / (1.0 + SMOOTHING));
            value += share * total * (ratio + SMOOTHING) * log;
            slopes.push(log + 1.0);
            let by_expected = SMOOTHING * log - ratio;
            by_batch[at / k] += topic_shares[at % k] * by_expected;
            by_topic[at % k] += batch_shares[at / k] * by_expected;
            by_total -= share * by_expected;
        }
        slopes
            .iter_mut()
            .enumerate()
            .for_each(|(at, slope)| *slope += by_batch[at / k] + by_topic[at % k] + by_total);
        Self { value, slopes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn imbalance(counts: &[f64]) -> Imbalance {
        Imbalance::of(&Factor::from_values(counts.to_vec(), 3).unwrap(), &[1.0; 3])
    }

    #[test]
    fn equal_compositions_have_none_and_the_slopes_are_its_derivatives() {
        assert!(imbalance(&[1.0, 2.0, 3.0, 10.0, 20.0, 30.0]).value.abs() < 1e-12);
        let counts = [5.0, 0.0, 3.0, 1.0, 20.0, 7.0];
        let at_counts = imbalance(&counts);
        for (at, slope) in at_counts.slopes.iter().enumerate() {
            let mut moved = counts;
            moved[at] += 1e-7;
            assert!(((imbalance(&moved).value - at_counts.value) / 1e-7 - slope).abs() < 1e-5);
        }
    }
}
