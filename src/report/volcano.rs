//! Thins the table of markers to what a page can show.

use std::collections::HashSet;
use std::path::Path;

use topicstream_formats::table::{self, TableReader};
use topicstream_formats::{Error, Result};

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
            return points;
        }
        squares *= 0.8;
    }
}

/// Reads `markers.parquet`, which has `features` rows for each of `k` topics.
pub fn read(path: &Path, k: usize, features: usize) -> Result<Vec<Volcano>> {
    let reader = TableReader::open(path)?;
    if reader.rows() != k * features {
        return Err(Error::input(path, "does not belong to this fit", "run `topicstream markers` again"));
    }
    let volcano = |batch: Result<Vec<arrow_array::ArrayRef>>| {
        let batch = batch?;
        let (lfc, z, fdr) = (
            table::as_floats(&batch[1], path)?,
            table::as_floats(&batch[2], path)?,
            table::as_floats(&batch[3], path)?,
        );
        let points: Vec<Point> =
            (0..lfc.len()).map(|i| Point { lfc: lfc[i], z: z[i], fdr: fdr[i] }).collect();
        let names = table::as_strings(&batch[0].slice(0, TOP.min(lfc.len())), path)?;
        Ok(Volcano {
            top: names.into_iter().zip(points.iter().copied()).collect(),
            points: thin(points, POINTS.min(ALL_POINTS / k)),
        })
    };
    reader.batches(&["name", "lfc_le", "z_le", "fdr_le"], features)?.map(volcano).collect()
}
