//! Thins the table of markers to what a page can show.

use std::collections::HashSet;
use std::path::Path;

use topicstream_store::Result;

use super::wording::label;
use crate::analysis::markers::read::{self, Marker};
use crate::run::{Attempt, Results};

/// Points in one plot, and in all of them together.
const POINTS: usize = 1000;
const ALL_POINTS: usize = 8000;
const TOP: usize = 10;
/// The page can search about this many bytes of features, shared equally among the topics.
const INDEX_BYTES: usize = 700_000;
/// A feature is taken to be up or down below this local false sign rate.
pub const SURE: f64 = 0.05;

#[derive(Clone)]
pub struct Point {
    pub name: String,
    /// The shrunken log2 fold change against the closest topic.
    pub lfc: f64,
    /// Its size in posterior standard deviations.
    pub strength: f64,
    pub lfsr: f64,
}

/// One topic's markers.
pub struct Volcano {
    /// The best.
    pub top: Vec<Point>,
    /// Points far enough apart to be told from each other, the best first.
    pub points: Vec<Point>,
    /// For the search, a line for each feature that is up: its name, the topic, and its fold change
    /// against its overall share.
    pub index: String,
}

/// The fold change, and the square root of its strength.
fn place(marker: &Marker) -> [f64; 2] {
    [marker.closest.lfc, (marker.closest.lfc.abs() / marker.deviation.max(1e-9)).sqrt()]
}

fn point(marker: &Marker) -> Point {
    Point {
        name: label(&marker.name),
        lfc: marker.closest.lfc,
        strength: place(marker)[1].powi(2),
        lfsr: marker.closest.lfsr,
    }
}

/// The top markers, and about `most` of the others.
fn thin(markers: &[Marker], most: usize) -> Vec<Point> {
    let extent =
        [0, 1].map(|axis| markers.iter().map(|marker| place(marker)[axis].abs()).fold(1e-9, f64::max));
    let (top, others) = markers.split_at(TOP.min(markers.len()));
    let mut kept: Vec<&Marker> = others.iter().collect();
    let mut squares = 100.0;
    loop {
        let mut taken = HashSet::new();
        kept.retain(|marker| {
            taken.insert(
                [place(marker)[0] / extent[0] / 2.0, place(marker)[1] / extent[1]]
                    .map(|v| (v * squares) as i32),
            )
        });
        if kept.len() <= most.max(1) {
            return top.iter().chain(kept).map(point).collect();
        }
        squares *= 0.8;
    }
}

fn index(topic: usize, markers: &mut Vec<Marker>, most_bytes: usize) -> String {
    markers.retain(|marker| marker.overall.lfc > 0.0 && marker.overall.lfsr < SURE);
    markers.sort_unstable_by(|a, b| b.overall.lfc.total_cmp(&a.overall.lfc));
    let mut index = String::new();
    for marker in markers {
        index += &format!(
            "{}\tk{}\t{:.1}\n",
            html_escape::encode_text(&label(&marker.name)),
            topic + 1,
            marker.overall.lfc
        );
        if index.len() > most_bytes {
            break;
        }
    }
    index
}

pub fn read(markers: &Path, results: &Results, attempt: &Attempt) -> Result<Vec<Volcano>> {
    let k = results.summary.k();
    let mut volcanoes = Vec::new();
    read::each_topic(markers, results, attempt, |topic, markers| {
        let points = thin(markers, POINTS.min(ALL_POINTS / k));
        volcanoes.push(Volcano {
            // A topic with few markers is not padded with genes whose fold change would be shown as 0.
            top: points
                .iter()
                .take(TOP)
                .filter(|point| point.lfc >= 0.005 && point.lfsr < 0.5)
                .cloned()
                .collect(),
            points,
            index: index(topic, markers, INDEX_BYTES / k),
        });
        Ok(())
    })?;
    Ok(volcanoes)
}
