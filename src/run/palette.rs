//! The colour that a topic has in every figure, unless the user chooses another.

use std::fmt::{self, Display};
use std::sync::LazyLock;

/// The first six are Okabe and Ito's, which stay distinct with colour blindness. Grey is kept for "other topics".
const CHOSEN: [u32; 20] = [
    0x0072b2, 0xe69f00, 0x009e73, 0xcc79a7, 0x56b4e9, 0xd55e00, 0x5d3a9b, 0xe6d335, 0x8c564b, 0x9acd5a,
    0xb2182b, 0x0b4f4a, 0xb39ddb, 0xf7a8a0, 0x1b2a6b, 0x7a7a12, 0x6fd8c8, 0xd6249f, 0xd9b382, 0x6b1d48,
];
/// The colours repeat after this many topics.
const DISTINCT: usize = 200;

/// Red, green and blue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Colour(pub [u8; 3]);

impl Display for Colour {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [red, green, blue] = self.0;
        write!(out, "#{red:02x}{green:02x}{blue:02x}")
    }
}

impl Colour {
    fn of_number(number: u32) -> Self {
        let [_, channels @ ..] = number.to_be_bytes();
        Self(channels)
    }

    /// Reads one that is written like `#0072b2`.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix('#').filter(|own| own.len() == 6 && !own.starts_with('+'))?;
        u32::from_str_radix(digits, 16).ok().map(Self::of_number)
    }

    /// That of a topic, counted from 0.
    pub fn of_topic(topic: usize) -> Self {
        static ALL: LazyLock<Vec<Colour>> = LazyLock::new(palette);
        ALL[topic % DISTINCT]
    }

    /// Its lightness and two axes of hue in Oklab (Ottosson 2020), where distances follow what the eye sees.
    fn perceived(self) -> [f64; 3] {
        let times = |rows: [[f64; 3]; 3], [x, y, z]: [f64; 3]| rows.map(|[a, b, c]| a * x + b * y + c * z);
        let light = self.0.map(|channel| ((f64::from(channel) / 255.0 + 0.055) / 1.055).powf(2.4));
        let cones =
            times([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]], light);
        times(
            [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]],
            cones.map(f64::cbrt),
        )
    }
}

fn distance(own: [f64; 3], other: [f64; 3]) -> f64 {
    own.iter().zip(other).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}

/// After the chosen colours comes always the one that is farthest from all before it, of those that are not grey or garish.
fn palette() -> Vec<Colour> {
    let is_pleasant =
        |[lightness, a, b]: [f64; 3]| (0.36..0.87).contains(&lightness) && (0.06..0.19).contains(&a.hypot(b));
    let coarse =
        (0..4096_u32).map(|at| Colour([at >> 8, at >> 4 & 15, at & 15].map(|level| 17 * level as u8)));
    let mut candidates: Vec<_> =
        coarse.map(|own| (own, own.perceived(), f64::INFINITY)).filter(|own| is_pleasant(own.1)).collect();
    let next = |topic: usize| {
        let farthest = || candidates.iter().max_by(|a, b| a.2.total_cmp(&b.2)).expect("hundreds are left").0;
        let colour = CHOSEN.get(topic).map_or_else(farthest, |&number| Colour::of_number(number));
        let seen = colour.perceived();
        candidates.iter_mut().for_each(|own| own.2 = own.2.min(distance(own.1, seen)));
        colour
    };
    (0..DISTINCT).map(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fifty_topics_have_colours_that_can_be_told_apart() {
        let seen: Vec<_> = (0..50).map(|topic| Colour::of_topic(topic).perceived()).collect();
        for (at, &own) in seen.iter().enumerate() {
            assert!(seen[..at].iter().all(|&other| distance(own, other) > 0.06), "k{}", at + 1);
        }
        assert_eq!(Colour::parse("#0072B2"), Some(Colour::of_topic(0)));
        assert_eq!(["0072b2", "#+072b2", "#07b", "red"].map(Colour::parse), [None; 4]);
    }
}
