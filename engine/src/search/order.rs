//! Gives the topics of an optimum their numbers.

use pathfinding::kuhn_munkres::kuhn_munkres;
use pathfinding::matrix::Matrix;
use rayon::prelude::*;
use topicstream_kernels::Real;

use crate::solver::{Factor, Pair};

/// The matching takes whole numbers, so gains are scaled to at most this.
const RESOLUTION: f64 = 1e14;

fn x_log_x(x: f64) -> f64 {
    if x > 0.0 { x * libm::log(x) } else { 0.0 }
}

/// The topic of `pair` for each place. The first `held` stay where they are. A place that has a column of
/// `pseudo` counts gets the topic that suits those best. Where that leaves a choice, the topic with the larger of `sizes`
/// comes first, so that one optimum is numbered alike from any seed. The pseudo-counts are meant for `growth` times the cells
/// of `pair`.
pub fn best_order<T: Real>(
    pair: &Pair<T>,
    sizes: &[f64],
    growth: f64,
    held: usize,
    pseudo: Option<&Factor<T>>,
) -> Vec<usize> {
    let k = pair.w.k();
    let are_alike = |p: usize, q: usize| {
        pseudo.is_none_or(|counts| counts.values().chunks(k).all(|row| row[p] == row[q]))
    };
    // Places with equal columns form a class, and may swap their topics.
    let mut classes: Vec<Vec<usize>> = Vec::new();
    for place in held..k {
        match classes.iter_mut().find(|class| are_alike(class[0], place)) {
            Some(class) => class.push(place),
            None => classes.push(vec![place]),
        }
    }
    let mut order: Vec<usize> = (0..k).collect();
    if let Some(pseudo) = pseudo.filter(|_| classes.len() > 1) {
        order.splice(held.., matched_topics(pair, growth, pseudo, held, &classes));
    }
    for class in classes {
        let mut topics: Vec<usize> = class.iter().map(|&place| order[place]).collect();
        topics.sort_by(|&p, &q| sizes[q].total_cmp(&sizes[p]));
        class.into_iter().zip(topics).for_each(|(place, topic)| order[place] = topic);
    }
    order
}

/// The topic for each place from `held` on, in the matching with the highest posterior.
///
/// A topic with the expected counts c, given a place with the pseudo-counts p, would move to the frequencies
/// (c + p)/Σ(c + p). The log-likelihood of both sets of counts is then Σ (c + p) log((c + p)/Σ(c + p)).
fn matched_topics<T: Real>(
    pair: &Pair<T>,
    growth: f64,
    pseudo: &Factor<T>,
    held: usize,
    classes: &[Vec<usize>],
) -> Vec<usize> {
    let usages: Vec<f64> = pair.h.column_sums().iter().map(|sum| sum * growth).collect();
    let gain = |place: usize, topic: usize| {
        let pooled = (0..pseudo.rows())
            .map(|j| pair.w.row(j)[topic].into() * usages[topic] + pseudo.row(j)[place].into());
        let (sum, total) =
            pooled.fold((0.0, 0.0), |(sum, total), count| (sum + x_log_x(count), total + count));
        sum - x_log_x(total)
    };
    let of_class = |class: &Vec<usize>| (held..usages.len()).map(|topic| gain(class[0], topic)).collect();
    let gains: Vec<Vec<f64>> = classes.par_iter().map(of_class).collect();
    let scale = RESOLUTION / gains.iter().flatten().fold(1.0, |most: f64, gain| most.max(gain.abs()));
    let free = usages.len() - held;
    let mut weights = Matrix::new(free, free, 0);
    for (class, gains) in classes.iter().zip(&gains) {
        for place in class {
            gains
                .iter()
                .enumerate()
                .for_each(|(topic, gain)| weights[(place - held, topic)] = (gain * scale) as i64);
        }
    }
    kuhn_munkres(&weights).1.into_iter().map(|topic| held + topic).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Topic t is feature t alone, and has `sizes[t]` counts.
    fn order_of(sizes: [f32; 4], held: usize, favoured: Option<[Option<usize>; 4]>) -> Vec<usize> {
        let w = Factor::from_rows(4, 4, |j, row| row[j] = 1.0);
        let pair = Pair { h: Factor::from_values(sizes.to_vec(), 4).unwrap(), w };
        let pseudo = favoured.map(|features| {
            Factor::from_rows(4, 4, |j, row| {
                (0..4).for_each(|place| row[place] = if features[place] == Some(j) { 9.0 } else { 0.1 })
            })
        });
        best_order(&pair, &pair.topic_shares(), 1.0, held, pseudo.as_ref())
    }

    #[test]
    fn free_topics_are_in_order_of_size_unless_pseudo_counts_tell_them_apart() {
        let sizes = [100.0, 200.0, 400.0, 300.0];
        assert_eq!(order_of(sizes, 0, None), [2, 3, 1, 0]);
        assert_eq!(order_of(sizes, 1, None), [0, 2, 3, 1]);
        assert_eq!(order_of(sizes, 4, None), [0, 1, 2, 3]);
        assert_eq!(order_of(sizes, 0, Some([None; 4])), [2, 3, 1, 0]);
        assert_eq!(order_of(sizes, 0, Some([1, 0, 3, 2].map(Some))), [1, 0, 3, 2]);
        assert_eq!(order_of(sizes, 1, Some([Some(3), None, None, Some(2)])), [0, 3, 1, 2]);
    }
}
