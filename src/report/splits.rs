//! Draws how topics split as K grows: a column for each K, with bands from each topic to those that take over its counts.

use html_escape::encode_text;
use topicstream_exchange::factors::topic_id;

use super::wording::is_printable;
use crate::analysis::select_k::{Level, Topic};

const COLUMN: f64 = 190.0;
const BAR: f64 = 8.0;
const TOP: f64 = 56.0;
/// All the counts are this high, and each topic has at least a line of text.
const HEIGHT: f64 = 420.0;
const LINE: f64 = 14.0;
const GAP: f64 = 3.0;
/// The letters that fit beside a bar, and the most that one name may take.
const LETTERS: usize = 26;
const LETTERS_OF_NAME: usize = 10;
const RECURRING: &str = "#0072b2";
const OTHER: &str = "#e69f00";

fn room(topic: &Topic) -> f64 {
    (HEIGHT * topic.share).max(LINE) + GAP
}

fn room_of_all(level: &Level) -> f64 {
    level.iter().map(room).sum()
}

/// The top of each topic's bar, in columns as high as the `tallest` needs. A topic stands at the mean height of its sources, so that few bands cross.
fn tops(levels: &[Level], tallest: f64) -> Vec<Vec<f64>> {
    let mut all: Vec<Vec<f64>> = Vec::new();
    for level in levels {
        let height = |topic: &usize| {
            let sources = || {
                level[*topic].sources.iter().map(|&(source, flow)| (all[all.len() - 1][source], flow * flow))
            };
            sources().map(|(top, weight)| top * weight).sum::<f64>()
                / sources().map(|own| own.1).sum::<f64>().max(1e-30)
        };
        let mut order: Vec<usize> = (0..level.len()).collect();
        order.sort_by(|a, b| height(a).total_cmp(&height(b)));
        let spare = (tallest - room_of_all(level)) / level.len().max(1) as f64;
        let (mut tops, mut next) = (vec![0.0; level.len()], TOP + spare / 2.0);
        for topic in order {
            tops[topic] = next + (room(&level[topic]) - HEIGHT * level[topic].share) / 2.0;
            next += room(&level[topic]) + spare;
        }
        all.push(tops);
    }
    all
}

/// The bands that arrive at the column at `x`. `below` and `tops` are the tops of the bars on either side.
fn bands(level: &Level, x: f64, below: &[f64], tops: &[f64]) -> String {
    let mut flows: Vec<(usize, usize, f64)> = level
        .iter()
        .enumerate()
        .flat_map(|(topic, own)| {
            own.sources.iter().map(move |&(source, flow)| (source, topic, HEIGHT * flow))
        })
        .collect();
    flows.sort_by(|a, b| below[a.0].total_cmp(&below[b.0]).then(tops[a.1].total_cmp(&tops[b.1])));
    let (mut leaving, mut arriving) = (below.to_vec(), tops.to_vec());
    let band = |(source, topic, width): (usize, usize, f64)| {
        let (from, to) = (leaving[source] + width / 2.0, arriving[topic] + width / 2.0);
        leaving[source] += width;
        arriving[topic] += width;
        let (start, middle) = (x - COLUMN + BAR, x - COLUMN / 2.0);
        format!(
            "<path d=\"M{start} {from:.1}C{middle} {from:.1} {middle} {to:.1} {x} {to:.1}\" stroke-width=\"{:.1}\"/>",
            width.max(0.7)
        )
    };
    flows.into_iter().map(band).collect()
}

fn bar(number: usize, topic: &Topic, x: f64, top: f64) -> String {
    let height = (HEIGHT * topic.share).max(1.5);
    let colour = topic.recurs.map_or("#777", |recurs| if recurs { RECURRING } else { OTHER });
    let words = |most: usize| {
        let names = topic
            .top_features
            .iter()
            .map(move |name| name.chars().filter(is_printable).take(most).collect::<String>());
        std::iter::once(topic_id(number)).chain(names)
    };
    let mut letters = 0;
    let fits = |word: &String| {
        letters += word.chars().count() + 1;
        letters <= LETTERS
    };
    format!(
        "<g><title>{} ({:.1}%)</title><rect x=\"{x}\" y=\"{top:.1}\" width=\"{BAR}\" height=\"{height:.1}\" fill=\"{colour}\"/>\
         <text x=\"{}\" y=\"{:.1}\">{}</text></g>\n",
        encode_text(&words(usize::MAX).collect::<Vec<_>>().join(" ")),
        100.0 * topic.share,
        x + BAR + 3.0,
        top + height / 2.0 + 4.0,
        encode_text(&words(LETTERS_OF_NAME).take_while(fits).collect::<Vec<_>>().join(" ")),
    )
}

/// The figure, as SVG.
pub fn draw(levels: &[Level]) -> String {
    let tallest = levels.iter().map(room_of_all).fold(0.0, f64::max);
    let tops = tops(levels, tallest);
    let (mut flows, mut bars) = (String::new(), String::new());
    for (column, level) in levels.iter().enumerate() {
        let x = 10.0 + COLUMN * column as f64;
        if column > 0 {
            flows += &bands(level, x, &tops[column - 1], &tops[column]);
        }
        bars += &format!(
            "<text x=\"{x}\" y=\"44\" font-size=\"14\" font-weight=\"bold\">K = {}</text>\n",
            level.len()
        );
        bars.extend(
            level.iter().enumerate().map(|(number, topic)| bar(number, topic, x, tops[column][number])),
        );
    }
    if levels.iter().flatten().any(|topic| topic.recurs.is_some()) {
        for (x, colour, text) in
            [(10, RECURRING, "recurs in independent halves of the cells"), (270, OTHER, "does not")]
        {
            bars += &format!(
                "<rect x=\"{x}\" y=\"10\" width=\"10\" height=\"10\" fill=\"{colour}\"/><text x=\"{}\" y=\"19\">{text}</text>",
                x + 14
            );
        }
    }
    let width = 20.0 + COLUMN * levels.len().max(2) as f64;
    let height = (TOP + 10.0 + tallest).ceil();
    format!(
        "<svg width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" xmlns=\"http://www.w3.org/2000/svg\" \
         font-family=\"sans-serif\" font-size=\"11\"><rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
         <g fill=\"none\" stroke=\"#8aa\" stroke-opacity=\"0.3\">{flows}</g>\n{bars}</svg>\n"
    )
}
