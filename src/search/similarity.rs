//! How alike the topics of two fits are.

use crate::solver::Factor;

/// Each topic's departure from the features' overall `shares`, as Pearson residuals of unit length.
/// Raw topics would all look alike, because the same few features are high in all of them.
fn departures(topics: &Factor<f32>, shares: &[f64]) -> Vec<Vec<f64>> {
    let departure = |topic: usize| {
        let residual = |(j, share): (usize, &f64)| (f64::from(topics.row(j)[topic]) - share) / share.sqrt();
        let residuals: Vec<f64> = shares.iter().enumerate().map(residual).collect();
        let length = crate::solver::dot(&residuals, &residuals).sqrt().max(f64::MIN_POSITIVE);
        residuals.into_iter().map(|residual| residual / length).collect()
    };
    (0..topics.k()).map(departure).collect()
}

/// The mean cosine between the topics of two fits, paired off greedily, the most alike first.
pub fn similarity(a: &Factor<f32>, b: &Factor<f32>, shares: &[f64]) -> f64 {
    let k = a.k();
    let a = departures(a, shares);
    let b = departures(b, shares);
    let mut pairs: Vec<(f64, usize, usize)> =
        (0..k * k).map(|i| (crate::solver::dot(&a[i / k], &b[i % k]), i / k, i % k)).collect();
    pairs.sort_by(|x, y| y.0.total_cmp(&x.0));
    let mut taken = vec![[false; 2]; k];
    let mut sum = 0.0;
    for (cosine, p, q) in pairs {
        if !taken[p][0] && !taken[q][1] {
            (taken[p][0], taken[q][1], sum) = (true, true, sum + cosine);
        }
    }
    sum / k as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_topics_does_not_matter_but_their_content_does() {
        let fit = |values: [f32; 8]| Factor::from_values(values.to_vec(), 2).unwrap();
        let first = fit([0.5, 0.0, 0.5, 0.0, 0.0, 0.5, 0.0, 0.5]);
        let swapped = fit([0.0, 0.5, 0.0, 0.5, 0.5, 0.0, 0.5, 0.0]);
        let crossed = fit([0.5, 0.0, 0.0, 0.5, 0.5, 0.0, 0.0, 0.5]);
        assert!((similarity(&first, &swapped, &[0.25; 4]) - 1.0).abs() < 1e-12);
        assert!(similarity(&first, &crossed, &[0.25; 4]).abs() < 1e-12);
    }
}
