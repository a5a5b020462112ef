//! Cuts weighted points into many tight groups, by halving the loosest group again and again.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::solver::Factor;

/// Rounds of 2-means for one cut. Later cuts mend what a rough one leaves.
const ROUNDS: usize = 4;

/// Some points, their mean, and their weighted squared distance from it.
struct Group {
    members: Vec<u32>,
    centre: Vec<f32>,
    spread: f64,
}

impl Ord for Group {
    fn cmp(&self, other: &Self) -> Ordering {
        self.spread.total_cmp(&other.spread).then(other.members[0].cmp(&self.members[0]))
    }
}

impl PartialOrd for Group {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Group {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Group {}

/// The squared distance, in four running sums so that it vectorises. Points have a multiple of 4 coordinates.
fn distance(a: &[f32], b: &[f32]) -> f32 {
    let mut sums = [0.0; 4];
    for (a, b) in a.as_chunks::<4>().0.iter().zip(b.as_chunks::<4>().0) {
        (0..4).for_each(|i| sums[i] += (a[i] - b[i]).powi(2));
    }
    sums.iter().sum()
}

struct Cloud<'a> {
    points: &'a Factor<f32>,
    weights: &'a [f64],
}

impl Cloud<'_> {
    fn centre(&self, members: &[u32]) -> Vec<f32> {
        let mass: f64 = members.iter().map(|&i| self.weights[i as usize]).sum();
        let mut centre = vec![0.0; self.points.k()];
        for &i in members {
            let share = (self.weights[i as usize] / mass) as f32;
            centre.iter_mut().zip(self.points.row(i as usize)).for_each(|(sum, value)| *sum += share * value);
        }
        centre
    }

    fn spread_of(&self, point: u32, centre: &[f32]) -> f64 {
        self.weights[point as usize] * f64::from(distance(self.points.row(point as usize), centre))
    }

    fn group(&self, members: Vec<u32>) -> Group {
        let centre = self.centre(&members);
        let spread =
            if members.len() > 1 { members.iter().map(|&i| self.spread_of(i, &centre)).sum() } else { 0.0 };
        Group { members, centre, spread }
    }

    /// Cuts a group in two, starting across the line from its centre to the point that adds most to its spread.
    fn halve(&self, Group { members, centre, .. }: &Group) -> Option<[Vec<u32>; 2]> {
        let furthest =
            members.iter().map(|&i| (self.spread_of(i, centre), i)).max_by(|a, b| a.0.total_cmp(&b.0))?.1;
        let furthest = self.points.row(furthest as usize);
        let mut poles = [
            furthest.to_vec(),
            centre.iter().zip(furthest).map(|(centre, far)| 2.0 * centre - far).collect(),
        ];
        let mut halves = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            let is_first = |&&i: &&u32| {
                distance(self.points.row(i as usize), &poles[0])
                    < distance(self.points.row(i as usize), &poles[1])
            };
            halves = members.iter().partition::<Vec<u32>, _>(is_first).into();
            if halves.iter().any(Vec::is_empty) {
                return None;
            }
            poles = halves.each_ref().map(|half| self.centre(half));
        }
        Some(halves)
    }
}

/// Which group each point is in.
#[derive(Clone)]
pub struct Grouping {
    /// Points of weight 0 are in group 0.
    pub of: Vec<u32>,
    pub groups: usize,
}

impl Grouping {
    /// For each group, the one of `coarser` that it lies in. `weights` are those of the points.
    pub fn within(&self, coarser: &Self, weights: &[f64]) -> Vec<usize> {
        let mut parents = vec![0; self.groups];
        for point in (0..weights.len()).filter(|&point| weights[point] > 0.0) {
            parents[self.of[point] as usize] = coarser.of[point] as usize;
        }
        parents
    }
}

/// Cuts the points into at most each of `sizes` groups. The sizes must ascend, and each grouping then
/// refines the one before. Some point must have a weight.
pub fn group<const N: usize>(points: &Factor<f32>, weights: &[f64], sizes: [usize; N]) -> [Grouping; N] {
    let cloud = Cloud { points, weights };
    let mut groups = BinaryHeap::from([
        cloud.group((0..weights.len() as u32).filter(|&i| weights[i as usize] > 0.0).collect())
    ]);
    sizes.map(|most| {
        while groups.len() < most && groups.peek().is_some_and(|loosest| loosest.spread > 0.0) {
            let loosest = groups.pop().expect("just seen");
            match cloud.halve(&loosest) {
                Some(halves) => groups.extend(halves.map(|half| cloud.group(half))),
                None => groups.push(Group { spread: 0.0, ..loosest }),
            }
        }
        let mut of = vec![0; weights.len()];
        for (number, group) in (0..).zip(&groups) {
            group.members.iter().for_each(|&i| of[i as usize] = number);
        }
        Grouping { of, groups: groups.len() }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_points_stay_together_and_others_part() {
        let points = Factor::from_rows(60, 4, |i, row: &mut [f32]| row[i % 3] = 1.0);
        let [Grouping { of, groups }] = group(&points, &[1.0; 60], [10]);
        assert!(groups == 3 && (3..60).all(|i| of[i] == of[i % 3]) && of[0] != of[1]);
    }
}
