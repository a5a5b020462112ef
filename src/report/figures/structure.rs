//! A Structure plot: stacked proportions, group beside group.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use topicstream_exchange::factors::topic_id;

use super::{Area, Drawn, GREY, Label, colour, level, svg, text_width, upright};
use crate::analysis::statistics::largest;
use crate::report::structure::{Group, Structure};
use crate::report::wording::{label, separated};
use crate::run::Summary;

const WIDTH: i32 = 1100;
const GAP: i32 = 4;
const LEFT: i32 = 56;
const TOP: i32 = 12;
const HEIGHT: i32 = 260;
/// With more colours than this, the legend is not enough, and ids are written into the plot.
const FEW: usize = 8;

/// Writes each topic's id where it leads, if there is room.
fn write_ids(area: &Area, group: &Group, (left, width): (i32, i32), summary: &Summary) -> Drawn {
    let edge = |bar: usize| left + bar as i32 * width / group.bars.len() as i32;
    for (place, &topic) in group.main_topics.iter().enumerate() {
        let Some(first) = group.bars.iter().position(|bar| largest(bar) == place) else { continue };
        let run = group.bars[first..].iter().take_while(|bar| largest(bar) == place).count();
        let (id, room) = (topic_id(topic), edge(first + run) - edge(first));
        let is_level = room >= text_width(&id) + 4;
        let (wide, high) = if is_level { (text_width(&id), 14) } else { (11, text_width(&id)) };
        // The shares of a run fall from left to right, so its band is thickest at the left.
        let bars =
            &group.bars[first..first + (run * (wide + 4) as usize).div_ceil(room.max(1) as usize).min(run)];
        let floor = bars.iter().map(|bar| bar[..place].iter().sum()).fold(0.0, f64::max);
        let ceiling = bars.iter().map(|bar| bar[..=place].iter().sum()).fold(1.0, f64::min);
        if room >= wide && (ceiling - floor) * f64::from(HEIGHT) >= f64::from(high) {
            let RGBColor(red, green, blue) = colour(topic, summary);
            let is_light = 3 * u32::from(red) + 6 * u32::from(green) + u32::from(blue) > 1400;
            let style = if is_level { level(HPos::Center) } else { upright(HPos::Center) };
            let y = TOP + HEIGHT - ((floor + ceiling) / 2.0 * f64::from(HEIGHT)) as i32;
            area.draw_text(
                &id,
                &style.color(if is_light { &BLACK } else { &WHITE }),
                (edge(first) + room.min(wide + 4) / 2, y),
            )?;
        }
    }
    Ok(())
}

fn draw_bars(area: &Area, group: &Group, (left, width): (i32, i32), summary: &Summary) -> Drawn {
    area.draw(&Rectangle::new([(left, TOP), (left + width, TOP + HEIGHT)], GREY.filled()))?;
    // From the whole stack down to the first topic alone, each painted over the last.
    for (place, &topic) in group.main_topics.iter().enumerate().rev() {
        let mut outline = vec![(left, TOP + HEIGHT)];
        for (at, bar) in (0..).zip(&group.bars) {
            let top = TOP + HEIGHT - (bar[..=place].iter().sum::<f64>() * f64::from(HEIGHT)).round() as i32;
            outline.extend([at, at + 1].map(|edge| (left + edge * width / group.bars.len() as i32, top)));
        }
        outline.push((left + width, TOP + HEIGHT));
        outline.dedup();
        area.draw(&Polygon::new(outline, colour(topic, summary)))?;
    }
    Ok(())
}

pub fn draw(Structure { groups, .. }: &Structure, summary: &Summary) -> String {
    let mut shown = summary.used_topics();
    let has_others = groups.iter().any(|group| group.main_topics.len() < shown.len());
    shown.retain(|topic| groups.iter().any(|group| group.main_topics.contains(topic)));
    let mut legend: Vec<Label> = shown.iter().map(|&topic| Label::of_topic(topic, summary)).collect();
    legend.extend(has_others.then(|| Label { text: "other".to_owned(), swatch: Some(GREY) }));
    let names: Vec<String> =
        groups.iter().map(|group| format!("{} ({})", label(&group.name), separated(group.size))).collect();
    let step = (WIDTH - LEFT) / groups.len() as i32;
    let longest = names.iter().map(|name| text_width(name)).max().unwrap_or(0);
    let is_upright = longest > step;
    let legend_top = TOP + HEIGHT + if is_upright { longest + 20 } else { 40 };
    let entry = legend.iter().map(Label::width).max().unwrap_or(0) + 14;
    let across = ((WIDTH - LEFT) / entry).max(1) as usize;
    svg((WIDTH, legend_top + 20 * legend.len().div_ceil(across) as i32), |area| {
        for (share, text) in [(0, "0"), (1, "0.5"), (2, "1")] {
            area.draw_text(text, &level(HPos::Right), (LEFT - 6, TOP + HEIGHT - share * HEIGHT / 2))?;
        }
        area.draw_text("topic proportion", &upright(HPos::Center), (12, TOP + HEIGHT / 2))?;
        for ((group, name), left) in groups.iter().zip(&names).zip((LEFT..).step_by(step as usize)) {
            draw_bars(area, group, (left, step - GAP), summary)?;
            if shown.len() > FEW {
                write_ids(area, group, (left, step - GAP), summary)?;
            }
            let (style, below) =
                if is_upright { (upright(HPos::Right), 6) } else { (level(HPos::Center), 14) };
            area.draw_text(name, &style, (left + (step - GAP) / 2, TOP + HEIGHT + below))?;
        }
        for (place, Label { text, swatch }) in legend.iter().enumerate() {
            let (x, y) = (LEFT + (place % across) as i32 * entry, legend_top + (place / across) as i32 * 20);
            area.draw(&Rectangle::new([(x, y), (x + 12, y + 12)], swatch.unwrap_or(GREY).filled()))?;
            area.draw_text(text, &level(HPos::Left), (x + 16, y + 7))?;
        }
        Ok(())
    })
}
