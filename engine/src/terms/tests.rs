//! Every combination of terms keeps the contract.

use topicstream_kernels::Isa;
use topicstream_store::{Memory, Watch};

use super::batches::{Batches, Strength};
use super::*;
use crate::search::route::{Extent, Opening, Request, Route, TUNED};
use crate::search::{Search, Workspace};
use crate::solver::engine::Engine;
use crate::solver::groups::CellGroups;
use crate::solver::passes::Passes;
use crate::solver::sharing::ALONE;
use crate::solver::term::{Outline, Subset};
use crate::solver::{Factor, Pair};
use crate::test_counts::Planted;

const DIMENSIONS: Dimensions = Dimensions { cells: 240, features: 160, k: 4 };
/// The planted topic that each column of the prior favours. The first is also the one that is fixed.
const FAVOURED: [usize; 4] = [1, 0, 3, 2];

/// In a choice of terms, this bit takes the penalty on uneven topics from the batches.
const WITHOUT_MIXING: usize = 8;

fn planted() -> Planted {
    Planted::new(DIMENSIONS.cells, DIMENSIONS.features, DIMENSIONS.k)
}

/// The terms whose bits are set in `choice`.
fn terms(choice: usize, counts: &Planted) -> (Vec<Saved<f64>>, Vec<Outline>) {
    let Dimensions { cells, features, k } = DIMENSIONS;
    let strength =
        Strength { shrinkage: 15.0, mixing: if choice & WITHOUT_MIXING == 0 { 0.04 } else { 0.0 } };
    let groups = CellGroups {
        names: vec!["a".to_owned(), "b".to_owned()],
        of_cell: (0..cells as u32).map(|cell| cell % 2).collect(),
        unmeasured: vec![Vec::new(); 2],
    };
    let pseudo = Factor::from_rows(features, k, |j, row| {
        (0..k).for_each(|place| row[place] = if j % k == FAVOURED[place] { 5.0 } else { 0.1 })
    });
    let all = [
        (Batches::saved(groups, strength), Batches::outline(2, strength, DIMENSIONS)),
        (prior::saved(pseudo, vec![1.0, 2.0, 0.5, 1.0]), prior::outline(false, DIMENSIONS, 8)),
        (fixed::saved(counts.truth.select(&FAVOURED[..1]).w), fixed::outline(1, DIMENSIONS, 8)),
    ];
    all.into_iter().enumerate().filter(|(bit, _)| choice >> bit & 1 == 1).map(|term| term.1).unzip()
}

fn make(saved: &[Saved<f64>], counts: &Planted) -> Model<f64> {
    assert!(are_sound(saved, DIMENSIONS));
    model_of(saved, Counts { matrix: &counts.matrix, slab: None, watch: &Watch::default() }).unwrap()
}

fn passes(counts: &Planted) -> Passes<'_> {
    Passes::alone(&counts.matrix, Isa::choose().unwrap(), &|_| false)
}

fn loss_at(pair: &Pair<f64>, model: &Model<f64>, counts: &Planted) -> f64 {
    let cells = (0..pair.h.rows()).flat_map(|i| (0..pair.w.rows()).map(move |j| (i, j)));
    let part = |(i, j)| match counts.count(i, j) {
        0.0 => 0.0,
        count => count * (count / crate::solver::dot(pair.h.row(i), pair.w.row(j))).ln(),
    };
    model.deviance_and_loss(pair, cells.map(part).sum(), &passes(counts)).1
}

/// If the subproblems and the loss disagreed, the loss would still have a slope where the steps come to rest.
#[test]
fn the_steps_end_at_a_minimum_of_the_loss() {
    let counts = planted();
    for choice in (0..8).chain([1 | WITHOUT_MIXING]) {
        let model = make(&terms(choice, &counts).0, &counts);
        let mut engine = Engine::new(counts.truth.select(&FAVOURED), &model);
        (0..300).for_each(|_| engine.iterate(&passes(&counts), &model, TUNED).unwrap().or_stopped().unwrap());
        // With batches alone, a step sets each feature's level without regard to the penalty on uneven topics. That
        // leaves a slope, at a cost of some millionths of a unit of log-likelihood.
        let most_fall = if choice == 1 { 1e-4 } else { 1e-5 };
        let least = loss_at(&engine.best, &model, &counts);
        assert!((engine.scalars.loss - least).abs() < 1e-5, "terms {choice}");
        for (topic, change) in [(1, 1e-4), (1, -1e-4), (3, 1e-4), (3, -1e-4)] {
            let [mut moved_h, mut moved_w] = [(); 2].map(|()| engine.best.clone());
            moved_h.h.update_rows(|i, row| row[topic] *= 1.0 + change * (i % 2) as f64);
            moved_w.w.update_rows(|j, row| row[topic] *= 1.0 + change * (j % 3) as f64);
            for moved in [moved_h, moved_w] {
                let rise = loss_at(&moved, &model, &counts) - least;
                assert!(rise > -most_fall, "terms {choice}, topic {topic}: {rise}");
            }
        }
    }
}

#[test]
fn the_search_finds_the_planted_topics_in_the_places_that_the_terms_give_them() {
    let counts = planted();
    let (memory, watch, scratch) = (&Memory::unlimited(), &Watch::default(), &std::env::temp_dir());
    for (choice, opening) in
        (0..8).flat_map(|choice| [(choice, Opening::Spectral), (choice, Opening::Random)])
    {
        let (saved, outlines) = terms(choice, &counts);
        let model = &make(&saved, &counts);
        let request = Request { k: 4, seed: 1, restarts: 2, opening: Some(opening) };
        let route = Route::decide(Extent::of(&counts.matrix), request, &outlines);
        let isa = Isa::choose().unwrap();
        let space = Workspace { matrix: &counts.matrix, model, isa, sharing: &ALONE, scratch, memory, watch };
        let mut search = Search::default();
        let found = std::iter::repeat_with(|| search.step(&space, &route, &|| false).unwrap())
            .flatten()
            .next()
            .unwrap();
        let mut w = found.engine.into_best().w;
        w.normalise_columns();
        let mass =
            |place: usize, topic: usize| (topic..w.rows()).step_by(4).map(|j| w.row(j)[place]).sum::<f64>();
        let order = [0, 1, 2, 3].map(|place| (0..4).find(|&topic| mass(place, topic) > 0.7));
        let expected = match (model.pseudo_cells(), model.held_topics()) {
            (Some(_), _) => FAVOURED,
            (None, Some(_)) => [1, 3, 2, 0],
            (None, None) => [3, 2, 1, 0],
        };
        assert_eq!(order, expected.map(Some), "terms {choice}, {opening:?}");
        assert_eq!(found.stability.is_empty(), opening == Opening::Random);
        if let Some(held) = model.held_topics() {
            assert!((0..w.rows()).all(|j| (w.row(j)[0] / held.row(j)[0] - 1.0).abs() < 1e-12));
        }
    }
}

#[test]
fn a_subsample_gets_its_share_of_the_prior() {
    let counts = planted();
    let all = Counts { matrix: &counts.matrix, slab: None, watch: &Watch::default() };
    let model = make(&terms(0b110, &counts).0, &counts)
        .on_subsample(Subset { counts: all, cells: &[], share: 0.2 })
        .unwrap();
    let pseudo = model.pseudo_cells().unwrap();
    assert_eq!((pseudo.counts.span(1..2)[0], pseudo.usages[1], model.held()), (1.0, 0.4, 1));
}

#[test]
fn terms_of_other_sizes_or_twice_over_are_not_sound() {
    let all = terms(0b111, &planted()).0;
    for other in [
        Dimensions { cells: 9, ..DIMENSIONS },
        Dimensions { features: 9, ..DIMENSIONS },
        Dimensions { k: 9, ..DIMENSIONS },
    ] {
        assert!(!are_sound(&all, other));
    }
    assert!(!are_sound(&[all[1].clone(), all[1].clone()], DIMENSIONS));
    assert!(!are_sound(&[Saved::<f64>::default()], DIMENSIONS));
}
