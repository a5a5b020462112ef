//! A heat map.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{GREY, Label, blend, colour_bar, level, svg, text_width, upright};

const SIDE: i32 = 16;
const SHADES: [RGBColor; 4] = [WHITE, RGBColor(190, 214, 235), RGBColor(66, 140, 196), RGBColor(8, 48, 107)];
/// A square below this is left white, which keeps a large figure's file small.
const FAINTEST: f64 = 0.04;

pub struct Grid {
    pub rows: Vec<Label>,
    pub columns: Vec<Label>,
    /// From 0 to 1, row after row.
    pub values: Vec<f64>,
    /// What 1 stands for.
    pub highest: String,
    /// A heading, and a text for the end of each row; or nothing.
    pub notes: Vec<String>,
}

pub fn draw(Grid { rows, columns, values, highest, notes }: &Grid) -> String {
    let room = |labels: &[Label]| labels.iter().map(Label::width).max().unwrap_or(0) + 12;
    let (left, top) = (room(rows).max(24), room(columns).max(24));
    let (right, bottom) = (left + SIDE * columns.len() as i32, top + SIDE * rows.len() as i32);
    let for_notes = notes.iter().map(|note| text_width(note)).max().unwrap_or(0);
    svg(((right + for_notes + 12).max(left + 100 + text_width(highest)), bottom + 32), |area| {
        let square = |(x, y), side, fill: RGBColor| {
            area.draw(&Rectangle::new([(x, y), (x + side, y + side)], fill.filled()))
        };
        for (at, &value) in values.iter().enumerate().filter(|own| *own.1 >= FAINTEST) {
            let (row, column) = ((at / columns.len()) as i32, (at % columns.len()) as i32);
            square((left + SIDE * column, top + SIDE * row), SIDE, blend(&SHADES, value))?;
        }
        // A line after every fifth row leads the eye across a wide figure.
        for y in (top..bottom).step_by(5 * SIDE as usize) {
            area.draw(&PathElement::new([(left, y), (right, y)], GREY.mix(0.5)))?;
        }
        area.draw(&Rectangle::new([(left, top), (right, bottom)], GREY))?;
        let gap = |label: &Label| if label.swatch.is_some() { 20 } else { 5 };
        for (label, y) in rows.iter().zip((top..).step_by(SIDE as usize)) {
            label.swatch.map_or(Ok(()), |fill| square((left - 15, y + 2), 12, fill))?;
            area.draw_text(&label.text, &level(HPos::Right), (left - gap(label), y + SIDE / 2 + 1))?;
        }
        for (label, x) in columns.iter().zip((left..).step_by(SIDE as usize)) {
            label.swatch.map_or(Ok(()), |fill| square((x + 2, top - 15), 12, fill))?;
            area.draw_text(&label.text, &upright(HPos::Left), (x + SIDE / 2 + 1, top - gap(label)))?;
        }
        for (note, y) in notes.iter().zip((top - SIDE..).step_by(SIDE as usize)) {
            area.draw_text(note, &level(HPos::Right), (right + for_notes + 6, y + SIDE / 2 + 1))?;
        }
        colour_bar(area, (left, bottom + 12), &SHADES, ["0", highest])
    })
}
