//! How the cells use each topic, from one reading of L.

use topicstream_store::output::kinds::H;
use topicstream_store::{Result, Watch};

use crate::run::{Attempt, Results};

/// The parts of a usage may add up to this much more or less than it.
const ROUNDING: f64 = 1e-12;

/// How the cells use one topic.
#[derive(Clone, Copy)]
pub struct Usage {
    /// The share of Σ l² that lies in cells whose largest topic it is. Squares leave out the traces of a topic that
    /// noise puts into all cells.
    pub leading: f64,
    /// The correlation of its share with the logarithm of the cells' sizes; NaN if either does not vary.
    pub size_correlation: f64,
    /// The variance of its share, and the number of cells that it is taken over.
    pub variance: f64,
    pub cells: f64,
    /// What is left of that variance beside the other topic that follows it best. Only taken for some topics.
    pub own_variance: f64,
}

/// Sums over the cells of a topic's share l, and the logarithm s of their size.
#[derive(Clone, Copy, Default)]
struct Sums {
    l: f64,
    ll: f64,
    ls: f64,
    leading_ll: f64,
}

fn sum(results: &Results, sizes: Option<&[f64]>, examined: &[usize], watch: &Watch) -> Result<Vec<Usage>> {
    let mut sums = vec![Sums::default(); results.summary.k()];
    let layout = results.summary.header.layout();
    let mut products = vec![vec![0.0; sums.len()]; examined.len()];
    let (mut cells, mut s, mut ss) = (0.0, 0.0, 0.0);
    results.each_cell(watch, |cell, shares| {
        let log_size = sizes.map_or(0.0, |sizes| sizes[cell].ln_1p());
        (cells, s, ss) = (cells + 1.0, s + log_size, ss + log_size * log_size);
        for (products, &topic) in products.iter_mut().zip(examined) {
            products.iter_mut().zip(shares).for_each(|(sum, other)| *sum += shares[topic] * other);
        }
        let largest = layout.pool(shares).fold(0.0, f64::max);
        for (topic, (sums, &l)) in sums.iter_mut().zip(shares).enumerate() {
            let is_largest = l * layout.parts(topic) >= largest * (1.0 - ROUNDING);
            let leading_ll = sums.leading_ll + if is_largest { l * l } else { 0.0 };
            *sums = Sums { l: sums.l + l, ll: sums.ll + l * l, ls: sums.ls + l * log_size, leading_ll };
        }
    })?;
    // A sum of squared deviations that is this small beside the sum of squares is rounding.
    let spread =
        |sum: f64, squares: f64| Some(squares - sum * sum / cells).filter(|own| *own > 1e-9 * squares);
    let usage = |Sums { l, ll, ls, leading_ll }| Usage {
        cells,
        variance: spread(l, ll).unwrap_or(0.0) / cells,
        own_variance: f64::NAN,
        leading: leading_ll / f64::max(ll, f64::MIN_POSITIVE),
        size_correlation: spread(l, ll)
            .zip(spread(s, ss))
            .map_or(f64::NAN, |(a, b)| (ls - l * s / cells) / (a * b).sqrt()),
    };
    let mut usages: Vec<Usage> = sums.iter().copied().map(usage).collect();
    for (products, &topic) in products.iter().zip(examined) {
        let covariance = |other: usize| (products[other] - sums[topic].l * sums[other].l / cells) / cells;
        let others = (0..sums.len()).filter(|&other| other != topic && usages[other].variance > 0.0);
        let explained =
            others.map(|other| covariance(other).powi(2) / usages[other].variance).fold(0.0, f64::max);
        usages[topic].own_variance = usages[topic].variance - explained;
    }
    Ok(usages)
}

/// That of each topic, with [`Usage::own_variance`] for those that are to be `examined`.
pub fn of(results: &Results, examined: &[usize], attempt: &Attempt) -> Result<Vec<Usage>> {
    let _held = attempt.memory.hold(
        8 * (results.summary.header.data.cells + examined.len() * results.summary.k()),
        "the cells' sizes",
    )?;
    let sizes = results.has(H).then(|| results.sizes()).transpose()?;
    sum(results, sizes.as_deref(), examined, &attempt.watch)
}
