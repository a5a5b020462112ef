//! Draws the report's figures as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::structure::Structure;
use super::volcano::{Point, Volcano};
use super::wording::{label, rate};
use crate::analysis::markers::read::SURE;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const FONT: (&str, i32) = ("sans-serif", 15);
const INK: RGBColor = RGBColor(40, 60, 90);
const GREY: RGBColor = RGBColor(190, 190, 190);
/// The first seven are Okabe and Ito's colours, which stay distinct with colour blindness.
const COLOURS: [u32; 10] =
    [0x0072b2, 0xe69f00, 0x009e73, 0xcc79a7, 0x56b4e9, 0xd55e00, 0xf0e442, 0x5d3a9b, 0x555555, 0x8c564b];

pub fn colour(topic: usize) -> RGBColor {
    let Some(rgb) = COLOURS.get(topic) else {
        let (r, g, b) = HSLColor((topic as f64 * 0.618).fract(), 0.55, [0.38, 0.7, 0.54][topic % 3]).rgb();
        return RGBColor(r, g, b);
    };
    RGBColor((rgb >> 16) as u8, (rgb >> 8) as u8, *rgb as u8)
}

fn svg(size: (u32, u32), draw: impl FnOnce(&Area) -> Drawn) -> String {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    area.fill(&WHITE)
        .and_then(|()| draw(&area))
        .and_then(|()| area.present())
        .expect("drawing into a string cannot fail");
    drop(area);
    text
}

/// A range that holds the values with a margin.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) =
        values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), v| (low.min(v), high.max(v)));
    let margin = if high - low > 1e-6 { 0.06 * (high - low) } else { 1.0 };
    if low <= high { low - margin..high + margin } else { 0.0..1.0 }
}

fn tick(value: &f64) -> String {
    if value.abs() >= 1e6 { format!("{value:.2e}") } else { ((value * 1e3).round() / 1e3 + 0.0).to_string() }
}

/// Stacked proportions, a thin bar per cell, group beside group.
pub fn structure(structure: &Structure) -> String {
    const WIDTH: i32 = 1100;
    const GAP: i32 = 8;
    const LEFT: i32 = 56;
    const TOP: i32 = 12;
    const HEIGHT: i32 = 240;
    let topics = &structure.topics;
    let groups = &structure.groups;
    let names: Vec<String> =
        groups.iter().map(|group| format!("{} ({})", label(&group.name), group.size)).collect();
    let width = (WIDTH - LEFT) / groups.len() as i32;
    let longest = names.iter().map(|name| 7 * name.chars().count() as i32).max().unwrap_or(0);
    let is_upright = longest > width;
    let legend_top = TOP + HEIGHT + if is_upright { longest + 20 } else { 44 };
    svg((WIDTH as u32, (legend_top + 20 * topics.len().div_ceil(16) as i32) as u32), |area| {
        let anchored = |h, v| TextStyle::from(FONT).pos(Pos::new(h, v));
        for (share, text) in [(0, "0"), (1, "0.5"), (2, "1")] {
            area.draw_text(
                text,
                &anchored(HPos::Right, VPos::Center),
                (LEFT - 6, TOP + HEIGHT - share * HEIGHT / 2),
            )?;
        }
        let upright = |h| anchored(h, VPos::Center).transform(FontTransform::Rotate270);
        area.draw_text("topic proportion", &upright(HPos::Center), (12, TOP + HEIGHT / 2))?;
        for (number, (group, name)) in groups.iter().zip(&names).enumerate() {
            let left = LEFT + number as i32 * width;
            let cells = group.cells.len() as i32;
            // From the whole stack down to the first topic alone, each painted over the last.
            for &topic in topics.iter().rev() {
                let mut outline = vec![(left, TOP + HEIGHT)];
                for (i, cell) in (0..).zip(&group.cells) {
                    let top = TOP + HEIGHT
                        - (cell[..=topic].iter().sum::<f64>() * f64::from(HEIGHT)).round() as i32;
                    outline.extend([i, i + 1].map(|edge| (left + edge * (width - GAP) / cells, top)));
                }
                outline.push((left + width - GAP, TOP + HEIGHT));
                outline.dedup();
                area.draw(&Polygon::new(outline, colour(topic)))?;
            }
            let style = if is_upright { upright(HPos::Right) } else { anchored(HPos::Center, VPos::Top) };
            area.draw_text(name, &style, (left + (width - GAP) / 2, TOP + HEIGHT + 8))?;
        }
        for (place, &topic) in topics.iter().enumerate() {
            let x = LEFT + (place % 16) as i32 * 65;
            let y = legend_top + (place / 16) as i32 * 20;
            area.draw(&Rectangle::new([(x, y), (x + 12, y + 12)], colour(topic).filled()))?;
            area.draw_text(&format!("k{}", topic + 1), &anchored(HPos::Left, VPos::Center), (x + 16, y + 6))?;
        }
        Ok(())
    })
}

/// A line through `points`, with a ring around the one at x = `marked`.
pub fn line(points: &[(f64, f64)], axes: [&str; 2], marked: Option<f64>) -> String {
    svg((540, 300), |area| {
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(76)
            .build_cartesian_2d(extent(points.iter().map(|p| p.0)), extent(points.iter().map(|p| p.1)))?;
        let whole = |x: &f64| if x.fract() == 0.0 { tick(x) } else { String::new() };
        chart
            .configure_mesh()
            .disable_mesh()
            .label_style(FONT)
            .x_desc(axes[0])
            .y_desc(axes[1])
            .y_labels(6)
            .x_label_formatter(&whole)
            .y_label_formatter(&tick)
            .draw()?;
        chart.draw_series(LineSeries::new(points.iter().copied(), INK.stroke_width(2)))?;
        chart.draw_series(
            points.iter().filter(|_| points.len() <= 60).map(|&point| Circle::new(point, 3, INK.filled())),
        )?;
        let ringed = points.iter().filter(|point| Some(point.0) == marked);
        chart.draw_series(ringed.map(|&point| Circle::new(point, 8, colour(5).stroke_width(2)))).map(drop)
    })
}

/// Gives the circles of a figure, in order, the names that a browser shows when they are pointed at.
fn with_titles<'a>(svg: &str, points: impl Iterator<Item = &'a Point>) -> String {
    let mut pieces = svg.split("<circle ");
    let mut titled = pieces.next().unwrap_or_default().to_owned();
    for (piece, point) in pieces.zip(points) {
        let title = format!("{}: log2 FC {:.2}, lfsr {}", point.name, point.lfc, rate(point.lfsr));
        let piece = piece.replace(" opacity=\"1\"", "").replace(" stroke=\"none\" stroke-width=\"1\"", "");
        titled += &format!(
            "<circle {}",
            piece.replacen(
                "/>",
                &format!("><title>{}</title></circle>", html_escape::encode_text(&title)),
                1
            )
        );
    }
    titled
}

/// Shrunken fold change against the closest other topic, and the strength of the evidence for it. The top
/// genes are listed at the right, each with a line to its point.
pub fn volcano(volcano: &Volcano, topic: usize) -> String {
    const LIST: i32 = 300;
    let figure =
        svg((420, 320), |area| {
            let place = |point: &Point| (point.lfc, point.strength.sqrt());
            let xs = extent(volcano.points.iter().map(|p| p.lfc));
            let ys = extent(volcano.points.iter().map(|p| place(p).1));
            let mut chart = ChartBuilder::on(area)
                .margin(10)
                .margin_right(430 - LIST)
                .x_label_area_size(40)
                .y_label_area_size(54)
                .build_cartesian_2d(xs, 0.0..ys.end)?;
            chart
                .configure_mesh()
                .disable_mesh()
                .label_style(FONT)
                .x_labels(6)
                .y_labels(5)
                .x_desc("shrunken log2 fold change")
                .y_desc("|mean| / SD, square-root scale")
                .x_label_formatter(&tick)
                .y_label_formatter(&|y| tick(&(y * y)))
                .draw()?;
            let mut top: Vec<_> =
                volcano.top.iter().map(|point| (chart.backend_coord(&place(point)), &point.name)).collect();
            top.sort_by_key(|named| named.0.1);
            for ((spot, name), row) in top.into_iter().zip(1..) {
                let size = (200 / name.chars().count().max(1) as i32).clamp(7, 14);
                area.draw(&PathElement::new([spot, (LIST - 3, 20 * row)], GREY))?;
                area.draw_text(
                    name,
                    &TextStyle::from(("sans-serif", size)).pos(Pos::new(HPos::Left, VPos::Center)),
                    (LIST, 20 * row),
                )?;
            }
            let fill = |point: &Point| if point.lfsr < SURE { colour(topic) } else { GREY }.filled();
            // These are drawn on the whole area, so that none is clipped and each has its circle.
            volcano.points.iter().rev().try_for_each(|point| {
                area.draw(&Circle::new(chart.backend_coord(&place(point)), 3, fill(point)))
            })
        });
    with_titles(&figure, volcano.points.iter().rev())
}

/// An image from [`super::maps`], as a figure.
pub fn map(address: &str, [width, height]: [usize; 2]) -> String {
    format!(
        "<svg viewBox=\"0 0 {width} {height}\" xmlns=\"http://www.w3.org/2000/svg\"><image width=\"{width}\" height=\"{height}\" href=\"{address}\"/></svg>\n"
    )
}
