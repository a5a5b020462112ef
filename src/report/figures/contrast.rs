//! A contrast, with a point for each replicate.

use std::collections::BTreeMap;

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use topicstream_exchange::table::parse_number;

use super::{Area, Drawn, FONT, GREY, colour, extent, level, svg, text_width, tick, upright};
use crate::analysis::contrast::{Contrast, Effect, ReplicateShares};
use crate::report::wording::{self, label, rate, shortened};
use crate::run::Summary;

const PANELS: usize = 8;
const WIDTH: i32 = 1100;
const HEIGHT: i32 = 230;

/// The conditions, the reference first. A continuous one has none.
fn levels(contrast: &Contrast) -> Vec<&String> {
    let mut levels = Vec::new();
    for level in [&contrast.reference].into_iter().chain(contrast.effects.iter().map(|own| &own.level)) {
        if !contrast.reference.is_empty() && !levels.contains(&level) {
            levels.push(level);
        }
    }
    levels
}

/// `below` is the room for the names of the conditions if they must stand upright.
fn panel(area: &Area, contrast: &Contrast, effect: &Effect, below: Option<i32>, summary: &Summary) -> Drawn {
    let levels = levels(contrast);
    let mut by_sample = BTreeMap::<&str, Vec<&ReplicateShares>>::new();
    for own in contrast.replicates.iter().filter(|own| own.group == effect.group) {
        by_sample.entry(&own.sample).or_default().push(own);
    }
    let points_of = |(number, own): (usize, &Vec<&ReplicateShares>)| {
        // The golden ratio spreads the samples evenly, and each alike in all its conditions.
        let aside = 0.36 * ((number as f64 * 0.618).fract() - 0.5);
        let x = |name: &String| {
            levels
                .iter()
                .position(|level| *level == name)
                .map(|at| at as f64 + aside)
                .or_else(|| parse_number(name))
        };
        let mut points: Vec<_> = own
            .iter()
            .filter_map(|own| Some((x(&own.level)?, 100.0 * own.shares.get(effect.topic)?)))
            .collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points
    };
    let lines: Vec<Vec<(f64, f64)>> = by_sample.values().enumerate().map(points_of).collect();
    let points = || lines.iter().flatten().copied();
    let xs = if levels.is_empty() { extent(points().map(|p| p.0)) } else { -0.5..levels.len() as f64 - 0.5 };
    let highest = points().map(|p| p.1).fold(1e-3, f64::max);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_top(44)
        .x_label_area_size(below.unwrap_or(24))
        .y_label_area_size(54)
        .build_cartesian_2d(xs, -0.03 * highest..1.06 * highest)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh().label_style(FONT).y_labels(5).y_desc("mean share (%)").y_label_formatter(&tick);
    mesh.x_labels(if levels.is_empty() { 4 } else { 0 }).x_label_formatter(&tick).draw()?;
    chart.draw_series(
        lines.iter().filter(|line| line.len() > 1).map(|line| PathElement::new(line.clone(), GREY)),
    )?;
    chart.draw_series(points().map(|point| Circle::new(point, 4, colour(effect.topic, summary).filled())))?;
    let (left, top) = area.get_base_pixel();
    for (at, name) in levels.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(at as f64, -0.03 * highest));
        let (style, gap) =
            if below.is_some() { (upright(HPos::Right), 6) } else { (level(HPos::Center), 14) };
        area.draw_text(&label(name), &style, (x - left, y - top + gap))?;
    }
    let named = [effect.group.as_deref(), (levels.len() > 2).then_some(&*effect.level)];
    let place: String = named.into_iter().flatten().map(|name| shortened(name, 16) + ", ").collect();
    let middle = area.dim_in_pixel().0 as i32 / 2 + 10;
    area.draw_text(
        &shortened(&wording::topic(effect.topic, summary), 33),
        &level(HPos::Center),
        (middle, 12),
    )?;
    area.draw_text(&format!("{place}FDR {}", rate(effect.fdr)), &level(HPos::Center), (middle, 30))
}

/// A panel for each of the surest effects; `None` if the replicates have not been kept.
pub fn draw(contrast: &Contrast, summary: &Summary) -> Option<String> {
    contrast.replicates.first()?;
    let mut effects: Vec<&Effect> = contrast.effects.iter().collect();
    effects.sort_by(|a, b| a.p.total_cmp(&b.p));
    let mut shown: Vec<&Effect> = Vec::new();
    for effect in effects {
        if shown.len() < PANELS
            && !shown.iter().any(|own| (own.topic, &own.group) == (effect.topic, &effect.group))
        {
            shown.push(effect);
        }
    }
    let levels = levels(contrast);
    let across = (WIDTH as usize / (80 + 18 * levels.len())).clamp(1, 4);
    let longest = levels.iter().map(|name| text_width(&label(name))).max().unwrap_or(0);
    let below = (longest * levels.len() as i32 > WIDTH / across as i32 - 80).then_some(longest + 8);
    let rows = shown.len().div_ceil(across).max(1);
    Some(svg((WIDTH, rows as i32 * (HEIGHT + below.unwrap_or(24))), |area| {
        area.split_evenly((rows, across))
            .iter()
            .zip(shown)
            .try_for_each(|(area, effect)| panel(area, contrast, effect, below, summary))
    }))
}
