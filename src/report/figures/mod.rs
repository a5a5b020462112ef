//! Draws the report's figures as SVG.

pub mod contrast;
pub mod grid;
pub mod line;
pub mod map;
pub mod structure;
pub mod volcano;

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::wording::{self, separated};
use crate::run::Summary;
use crate::run::palette::Colour;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const FONT: (&str, i32) = ("sans-serif", 15);
const INK: RGBColor = RGBColor(40, 60, 90);
const GREY: RGBColor = RGBColor(205, 205, 205);
/// A scale ends at this share at least, so that a topic which no cell uses stays pale.
pub const FAINTEST: f64 = 0.02;

/// A topic's colour.
pub fn colour(topic: usize, summary: &Summary) -> RGBColor {
    let Colour([red, green, blue]) = summary.names().colour(topic);
    RGBColor(red, green, blue)
}

/// A row, a column or an entry of a legend.
pub struct Label {
    text: String,
    swatch: Option<RGBColor>,
}

impl Label {
    pub fn plain(text: String) -> Self {
        Self { text, swatch: None }
    }

    pub fn of_topic(topic: usize, summary: &Summary) -> Self {
        Self {
            text: wording::shortened(&wording::topic(topic, summary), 44),
            swatch: Some(colour(topic, summary)),
        }
    }

    fn width(&self) -> i32 {
        text_width(&self.text) + if self.swatch.is_some() { 15 } else { 0 }
    }
}

/// The pixels that a text takes at most, in the usual fonts.
fn text_width(text: &str) -> i32 {
    let width = |letter: char| match letter {
        'i' | 'j' | 'l' | 'I' | 't' | 'f' | ' ' | '.' | ',' | ':' | '(' | ')' | '-' => 4.6,
        'm' | 'w' | 'M' | 'W' | '%' => 12.0,
        'A'..='Z' => 9.0,
        '\u{2e80}'.. => 13.0,
        _ => 7.8,
    };
    text.chars().map(width).sum::<f64>().ceil() as i32
}

/// Text that is centred on its line, and has this end at its place.
fn level(end: HPos) -> TextStyle<'static> {
    TextStyle::from(FONT).pos(Pos::new(end, VPos::Center))
}

/// The same, reading upwards.
fn upright(end: HPos) -> TextStyle<'static> {
    level(end).transform(FontTransform::Rotate270)
}

/// The colour at `share` of the way along some evenly spaced `stops`.
pub fn blend(stops: &[RGBColor], share: f64) -> RGBColor {
    let place = share.clamp(0.0, 1.0) * (stops.len() - 1) as f64;
    let first = (place as usize).min(stops.len() - 2);
    let (from, to) = (stops[first], stops[first + 1]);
    let mix =
        |a: u8, b: u8| (f64::from(a) + (f64::from(b) - f64::from(a)) * (place - first as f64)).round() as u8;
    RGBColor(mix(from.0, to.0), mix(from.1, to.1), mix(from.2, to.2))
}

/// A scale of 90 pixels from `corner`, with these texts at its `ends`.
fn colour_bar(area: &Area, (left, top): (i32, i32), stops: &[RGBColor], ends: [&str; 2]) -> Drawn {
    for step in 0..15 {
        let fill = blend(stops, f64::from(step) / 14.0).filled();
        area.draw(&Rectangle::new([(left + 6 * step, top), (left + 6 * step + 6, top + 10)], fill))?;
    }
    area.draw(&Rectangle::new([(left, top), (left + 90, top + 10)], GREY))?;
    area.draw_text(ends[0], &level(HPos::Right), (left - 5, top + 6))?;
    area.draw_text(ends[1], &level(HPos::Left), (left + 95, top + 6))
}

fn svg((width, height): (i32, i32), draw: impl FnOnce(&Area) -> Drawn) -> String {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, (width as u32, height as u32)).into_drawing_area();
    area.fill(&WHITE)
        .and_then(|()| draw(&area))
        .and_then(|()| area.present())
        .expect("drawing into a string cannot fail");
    drop(area);
    // These say only what holds anyway. Users' texts are not touched, as their quotation marks have been escaped.
    [" opacity=\"1\"", " stroke=\"none\"", " stroke-width=\"1\""]
        .iter()
        .fold(text, |text, idle| text.replace(idle, ""))
}

/// A range that holds the values with a margin.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) =
        values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), v| (low.min(v), high.max(v)));
    let margin = if high - low > 1e-6 { 0.06 * (high - low) } else { 1.0 };
    if low <= high { low - margin..high + margin } else { 0.0..1.0 }
}

fn tick(value: &f64) -> String {
    if value.abs() >= 1e7 { format!("{value:.1e}") } else { separated((value * 1e3).round() / 1e3 + 0.0) }
}
