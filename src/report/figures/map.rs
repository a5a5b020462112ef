//! An image of the cells on their coordinates.

use plotters::prelude::*;

use super::{blend, colour_bar, svg};
use crate::report::wording::percent;

const WIDTH: i32 = 210;

/// From grey to a topic's colour, and on to a darker shade, so that a light colour stands out too.
pub fn shades(colour: RGBColor) -> [RGBColor; 4] {
    let grey = RGBColor(228, 228, 228);
    [grey, blend(&[grey, colour], 0.6), colour, blend(&[colour, BLACK], 0.45)]
}

/// The image at `address`. That of one topic has a `scale`: its colour, and the share that is darkest.
pub fn draw(address: &str, [width, height]: [usize; 2], scale: Option<(RGBColor, f64)>) -> String {
    let height = WIDTH * height as i32 / width as i32;
    let frame = svg((WIDTH, height + if scale.is_some() { 20 } else { 0 }), |area| {
        let Some((colour, most)) = scale else { return Ok(()) };
        colour_bar(area, (55, height + 6), &shades(colour), ["0", &percent(most)])
    });
    frame.replace("</svg>", &format!("<image width=\"{WIDTH}\" height=\"{height}\" preserveAspectRatio=\"none\" href=\"{address}\"/></svg>"))
}
