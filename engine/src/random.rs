//! Random streams that depend only on the seed, a purpose and a position.
//!
//! No generator outlives one cell or one start, so the seed is a run's whole random state, and no
//! result depends on threads or on where a run was interrupted.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub type Generator = Xoshiro256PlusPlus;

/// What a stream is for. The numbers are part of every seeded result.
#[derive(Clone, Copy)]
pub enum Purpose {
    StartH = 1,
    StartW = 2,
    Spectral = 3,
    Move = 4,
    Subsample = 5,
    Thinning = 6,
    SimulatedTopic = 7,
    SimulatedCell = 8,
    Restart = 9,
    CellHalves = 10,
    FeatureHalves = 11,
    Division = 12,
}

pub fn stream(seed: u64, purpose: Purpose, position: usize) -> Generator {
    let key = rand::Rng::next_u64(&mut Generator::seed_from_u64(seed ^ (purpose as u64) << 56));
    Generator::seed_from_u64(key ^ (position as u64).wrapping_mul(0xd134_2543_de82_ef95))
}

/// Draws a position with a chance in proportion to its weight, and sets that weight to zero.
pub fn draw(weights: &mut [f64], rng: &mut Generator) -> usize {
    let mut left = rng.random::<f64>() * weights.iter().sum::<f64>();
    let is_spent = |weight: &f64| {
        left -= weight;
        left < 0.0
    };
    let drawn = weights.iter().position(is_spent).unwrap_or_else(|| rng.random_range(0..weights.len()));
    weights[drawn] = 0.0;
    drawn
}
