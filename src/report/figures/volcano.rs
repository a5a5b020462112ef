//! One topic's markers.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::{FONT, GREY, extent, level, svg, text_width, tick};
use crate::analysis::markers::read::SURE;
use crate::report::volcano::{Point, Volcano};
use crate::report::wording::rate;

/// Where the list of top genes begins.
const LIST: i32 = 320;

/// Gives the circles of a figure, in order, the names that a browser shows when they are pointed at.
fn with_titles<'a>(svg: &str, points: impl Iterator<Item = &'a Point>) -> String {
    let mut pieces = svg.split("<circle ");
    let mut titled = pieces.next().unwrap_or_default().to_owned();
    for (piece, point) in pieces.zip(points) {
        let title = format!("{}: log2 FC {:.2}, lfsr {}", point.name, point.lfc, rate(point.lfsr));
        let closed = format!("><title>{}</title></circle>", html_escape::encode_text(&title));
        titled += &format!("<circle {}", piece.replacen("/>", &closed, 1));
    }
    titled
}

fn place_in_list(row: usize) -> (i32, i32) {
    (LIST - 3, 20 + 24 * row as i32)
}

/// Orders the names so that no two lines to their spots cross. Swapping two that cross always shortens them.
fn untangle<T>(named: &mut [((i32, i32), T)]) {
    let length = |(x, y): (i32, i32), row: usize| {
        f64::from(x - place_in_list(row).0).hypot(f64::from(y - place_in_list(row).1))
    };
    let pairs: Vec<(usize, usize)> = (0..named.len()).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    while let Some(&(a, b)) = pairs.iter().find(|&&(a, b)| {
        length(named[a].0, b) + length(named[b].0, a) + 1e-9 < length(named[a].0, a) + length(named[b].0, b)
    }) {
        named.swap(a, b);
    }
}

/// Shrunken fold change against the closest other topic, and the strength of the evidence for it. The top
/// genes are listed at the right, each with a line to its point.
pub fn draw(volcano: &Volcano, colour: RGBColor) -> String {
    let names = volcano.top.iter().map(|point| text_width(&point.name)).max().unwrap_or(0);
    let figure =
        svg((LIST + names + 6, 320), |area| {
            let place = |point: &Point| (point.lfc, point.strength.sqrt());
            let xs = extent(volcano.points.iter().map(|p| p.lfc));
            let ys = extent(volcano.points.iter().map(|p| place(p).1));
            let mut chart = ChartBuilder::on(area)
                .margin(10)
                .margin_right(names + 30)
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
            untangle(&mut top);
            for (row, (spot, name)) in top.into_iter().enumerate() {
                area.draw(&PathElement::new([spot, place_in_list(row)], GREY))?;
                area.draw_text(name, &level(HPos::Left), (LIST, place_in_list(row).1))?;
            }
            let fill = |point: &Point| if point.lfsr < SURE { colour } else { GREY }.filled();
            // These are drawn on the whole area, so that none is clipped and each has its circle.
            volcano.points.iter().rev().try_for_each(|point| {
                area.draw(&Circle::new(chart.backend_coord(&place(point)), 3, fill(point)))
            })
        });
    with_titles(&figure, volcano.points.iter().rev())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_would_cross_in_the_order_of_their_heights_do_not() {
        let mut named = [((300, 200), "near"), ((0, 210), "far")];
        untangle(&mut named);
        assert_eq!(named.map(|own| own.1), ["far", "near"]);
    }
}
