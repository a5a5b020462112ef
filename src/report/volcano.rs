//! Thins the table of markers to what a page can show.

use std::collections::HashSet;
use std::path::Path;

use topicstream_store::Result;

use super::wording::label;
use crate::analysis::markers::read::{self, Change, Marker, SURE};
use crate::run::{Attempt, Results};

/// Points in one plot, and in all of them together.
const POINTS: usize = 1000;
const ALL_POINTS: usize = 8000;
const TOP: usize = 10;
/// The page can search about this many bytes of features, shared equally among the topics.
const INDEX_BYTES: usize = 700_000;

#[derive(Clone)]
pub struct Point {
    pub id: String,
    pub name: String,
    pub score: Option<f64>,
    /// The shrunken log2 fold change against the closest topic.
    pub lfc: f64,
    /// Its size in posterior standard deviations.
    pub strength: f64,
    pub lfsr: f64,
    /// The shrunken change against the feature's share of all counts.
    pub overall: Change,
}

/// One topic's markers.
pub struct Volcano {
    /// Those with the highest gene scores, as far as they are surely raised.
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
        id: marker.id.clone(),
        name: label(&marker.name),
        score: marker.score,
        overall: marker.overall,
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
        // A topic with few markers is not padded with genes that may be noise.
        markers.sort_by_key(|marker| !marker.is_raised());
        let points = thin(markers, POINTS.min(ALL_POINTS / k));
        volcanoes.push(Volcano {
            top: markers.iter().take(TOP).filter(|marker| marker.is_raised()).map(point).collect(),
            points,
            index: index(topic, markers, INDEX_BYTES / k),
        });
        Ok(())
    })?;
    Ok(volcanoes)
}
