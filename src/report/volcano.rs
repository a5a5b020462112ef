//! Thins the table of markers to what a page can show.

use std::collections::HashSet;
use std::path::Path;

use topicstream_exchange::table::{self, TableReader};
use topicstream_store::{Memory, Result};

/// Points in one plot, and in all of them together.
const POINTS: usize = 1500;
const ALL_POINTS: usize = 20_000;
const TOP: usize = 10;

#[derive(Clone, Copy)]
pub struct Point {
    pub lfc: f64,
    pub z: f64,
    pub fdr: f64,
}

/// One topic's markers.
pub struct Volcano {
    /// The best, by name.
    pub top: Vec<(String, Point)>,
    /// Points far enough apart to be told from each other, the strongest first.
    pub points: Vec<Point>,
}

fn thin(mut points: Vec<Point>, most: usize) -> Vec<Point> {
    points.sort_by(|a, b| b.z.abs().total_cmp(&a.z.abs()));
    let width = points.iter().map(|p| p.lfc.abs()).fold(1e-9, f64::max);
    let height = points.first().map_or(0.0, |p| p.z.abs().sqrt()).max(1e-9);
    let mut squares = 100.0;
    loop {
        let mut taken = HashSet::new();
        points.retain(|p| {
            taken.insert([p.lfc / width / 2.0, p.z.abs().sqrt() / height].map(|v| (v * squares) as i32))
        });
        if points.len() <= most {
            points.shrink_to_fit();
            return points;
        }
        squares *= 0.8;
    }
}

/// Reads `markers.parquet`, which has `features` rows for each of `k` topics.
pub fn read(path: &Path, k: usize, features: usize, memory: &Memory) -> Result<Vec<Volcano>> {
    let _held = memory.hold(2 * features * size_of::<Point>(), "one topic's markers")?;
    let mut volcanoes = Vec::new();
    let mut top = Vec::new();
    let mut points = Vec::new();
    for batch in TableReader::open(path)?.batches(&["name", "lfc_le", "z_le", "fdr_le"], table::BATCH)? {
        let batch = batch?;
        let names = table::as_texts(&batch[0], path)?;
        let [lfc, z, fdr] = [1, 2, 3].map(|column| table::as_floats(&batch[column], path));
        for (name, ((lfc, z), fdr)) in names.iter().zip(lfc?.into_iter().zip(z?).zip(fdr?)) {
            points.push(Point { lfc, z, fdr });
            if top.len() < TOP {
                top.push((name.unwrap_or_default().to_owned(), Point { lfc, z, fdr }));
            }
            if points.len() == features {
                let points = thin(std::mem::take(&mut points), POINTS.min(ALL_POINTS / k));
                volcanoes.push(Volcano { top: std::mem::take(&mut top), points });
            }
        }
    }
    Ok(volcanoes)
}
