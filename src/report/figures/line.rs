//! A figure against the iteration, or against K.

use plotters::prelude::*;

use super::{FONT, INK, extent, svg, tick};

const RING: RGBColor = RGBColor(213, 94, 0);

/// A line through `points`, with a bar for each of any `errors`, and a ring around the point at x = `marked`.
pub fn draw(points: &[(f64, f64)], errors: &[f64], axes: [&str; 2], marked: Option<f64>) -> String {
    let bars = || {
        points
            .iter()
            .zip(errors)
            .filter(|bar| bar.1.is_finite())
            .map(|(&(x, y), error)| [(x, y - error), (x, y + error)])
    };
    svg((540, 300), |area| {
        let all = || points.iter().copied().chain(bars().flatten());
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(84)
            .build_cartesian_2d(extent(all().map(|p| p.0)), extent(all().map(|p| p.1)))?;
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
        chart.draw_series(bars().map(|ends| PathElement::new(ends, INK)))?;
        chart.draw_series(
            points.iter().filter(|_| points.len() <= 60).map(|&point| Circle::new(point, 3, INK.filled())),
        )?;
        let ringed = points.iter().filter(|point| Some(point.0) == marked);
        chart.draw_series(ringed.map(|&point| Circle::new(point, 8, RING.stroke_width(2)))).map(drop)
    })
}
