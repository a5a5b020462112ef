use super::*;
use crate::search::route::{Extent, Opening, Request};
use crate::solver::term::Outline;

const REQUEST: Request = Request { k: 20, seed: 1, restarts: 1, opening: Some(Opening::Spectral) };

fn extent(cells: usize, nonzeros_per_cell: u64) -> Extent {
    let nonzeros = cells as u64 * nonzeros_per_cell;
    Extent { cells, filled_cells: cells, filled_features: 20_000, nonzeros }
}

fn count(route: &Route, is_wanted: fn(&Task) -> bool) -> usize {
    of(route).iter().filter(|task| is_wanted(task)).count()
}

fn rounds(route: &Route) -> usize {
    count(route, |task| matches!(task, Task::Explore { .. }))
}

#[test]
fn subsamples_grow_fivefold_from_the_pilot_and_stay_far_smaller_than_an_atlas() {
    let route = Route::decide(extent(5_000_000, 1000), REQUEST, &[]);
    let grown = of(&route)
        .into_iter()
        .filter_map(|task| if let Task::Grow { cells } = task { Some(cells) } else { None });
    assert_eq!((route.pilot, grown.collect::<Vec<_>>()), (10_000, vec![40_000, 200_000, 5_000_000]));
    for cells in [200_000, 500_000, 1_000_000] {
        assert_eq!(Route::decide(extent(cells, 1000), REQUEST, &[]).subsamples, [40_000]);
    }
    assert_eq!(Route::decide(extent(100_000_000, 1000), REQUEST, &[]).subsamples, [20_000, 100_000, 500_000]);
}

#[test]
fn a_small_matrix_is_its_own_pilot_without_its_empty_cells() {
    let small = extent(15_000, 1000);
    assert!(!Route::decide(small, REQUEST, &[]).writes_matrices());
    let raw = Route::decide(Extent { cells: 700_000, ..small }, REQUEST, &[]);
    assert!(raw.pilot == 15_000 && raw.draws_subsamples() && raw.subsamples.is_empty());
}

#[test]
fn restarts_widen_the_search() {
    let [one, three] =
        [1, 3].map(|restarts| Route::decide(extent(200_000, 1000), Request { restarts, ..REQUEST }, &[]));
    assert!(
        rounds(&one) >= 1
            && rounds(&three) >= 3 * rounds(&one)
            && three.effort.finalists > one.effort.finalists
    );
}

#[test]
fn only_a_problem_with_one_optimum_or_no_structure_starts_at_random() {
    let held = |held_topics| [Outline { held_topics, ..Outline::default() }];
    let starts_at_random = |cells, k, terms: &[Outline]| {
        let route = Route::decide(extent(cells, 1000), Request { k, ..REQUEST }, terms);
        assert_eq!(rounds(&route) == 0, route.stand_in.is_none());
        count(&route, |task| matches!(task, Task::RandomStart { .. })) == 1
    };
    assert!(
        starts_at_random(5000, 1, &[])
            && starts_at_random(39, 20, &[])
            && starts_at_random(5000, 20, &held(20))
    );
    assert!(!starts_at_random(40, 20, &[]) && !starts_at_random(5000, 20, &held(19)));
}

#[test]
fn no_term_narrows_the_search() {
    let plain = Route::decide(extent(200_000, 1000), REQUEST, &[]);
    let terms = [
        Outline { held_topics: 5, ..Outline::default() },
        Outline { tells_topics_apart: true, ..Outline::default() },
        Outline { corrects_stand_ins: true, ..Outline::default() },
    ];
    for terms in [&terms[..1], &terms[1..2], &terms[2..], &terms] {
        let route = Route::decide(extent(200_000, 1000), REQUEST, terms);
        assert!(rounds(&route) >= rounds(&plain) && route.subsamples == plain.subsamples);
    }
}

/// The topics that each of `tasks` leaves, with 0 for a crossing.
fn sizes(tasks: Vec<Task>) -> Vec<usize> {
    let size = |task| match task {
        Task::Divide { topics, .. } | Task::Prune { topics } => Some(topics),
        Task::Cross => Some(0),
        _ => None,
    };
    tasks.into_iter().filter_map(size).collect()
}

#[test]
fn only_unsettled_topics_earn_a_challenger_and_it_ends_with_k_topics() {
    let route = Route::decide(extent(200_000, 1000), REQUEST, &[]);
    let for_unsettled = |unsettled: usize| {
        let stability: Vec<f64> = (0..20).map(|topic| if topic < unsettled { 0.5 } else { 0.99 }).collect();
        sizes(challenge(&route, &stability, 2))
    };
    assert!(for_unsettled(3).is_empty());
    let restarted = Route::decide(extent(200_000, 1000), Request { restarts: 2, ..REQUEST }, &[]);
    assert!(!challenge(&restarted, &[], 1).is_empty());
    assert_eq!(for_unsettled(4), [28, 24, 22, 20]);
    assert_eq!(for_unsettled(20), [28, 24, 28, 24, 0, 24, 22, 20]);
}

#[test]
fn many_topics_are_always_pooled_from_separate_trials_and_rated_by_those() {
    let route = Route::decide(extent(200_000, 1000), Request { k: 33, ..REQUEST }, &[]);
    assert_eq!(count(&route, |task| matches!(task, Task::DivideAll | Task::Heat { .. })), 1);
    let tasks = divide_and_cross(&route, route.effort.copies, route.effort.finalists);
    let parents =
        tasks.iter().filter_map(|task| if let Task::Copy { place } = task { Some(*place) } else { None });
    assert_eq!(parents.collect::<Vec<_>>(), [0, 1]);
    assert_eq!(tasks.iter().filter(|task| matches!(task, Task::Note)).count(), 2);
}
