//! The topics on the input's own coordinates, as small images whose size does not grow with the cells.

use base64::Engine;
use plotters::style::RGBColor;
use topicstream_exchange::headers::plain;
use topicstream_exchange::table::{self, TableReader};
use topicstream_store::Result;
use topicstream_store::output::kinds::CELLS;

use super::plots::colour;
use crate::analysis::statistics::largest;
use crate::run::{Attempt, Results};

/// The plain names of annotations that hold coordinates, for each kind of map.
const AXES: [(&str, &[[&str; 2]]); 3] = [
    ("UMAP", &[["xumap1", "xumap2"], ["umap1", "umap2"], ["umapx", "umapy"]]),
    (
        "tissue",
        &[
            ["spatial1", "spatial2"],
            ["xspatial1", "xspatial2"],
            ["xcentroid", "ycentroid"],
            ["centerx", "centery"],
            ["x", "y"],
        ],
    ),
    ("t-SNE", &[["xtsne1", "xtsne2"], ["tsne1", "tsne2"]]),
];
const MOST_MAPS: usize = 2;
/// The images of a page have about this many pixels in all, which take half a byte each.
const ALL_PIXELS: usize = 1_500_000;
const MOST_PIXELS: usize = 40_000;
/// Only this many first topics, which are the largest, get an image.
const MOST_TOPICS: usize = 100;
/// An image has this many shades, besides the background.
const SHADES: usize = 15;
const NOWHERE: u32 = u32::MAX;

/// The mean proportions of the cells in each square of a grid.
pub struct Map {
    pub kind: &'static str,
    pub size: [usize; 2],
    /// The largest topic of each square, and then an image for each topic, as `data:` addresses.
    pub overview: String,
    pub topics: Vec<(usize, String)>,
}

fn each_point(cells: &TableReader, axes: &[&String], mut visit: impl FnMut([f64; 2])) -> Result<()> {
    for batch in cells.batches(axes, table::BATCH)? {
        let batch = batch?;
        table::as_floats(&batch[0], &cells.path)?
            .into_iter()
            .zip(table::as_floats(&batch[1], &cells.path)?)
            .for_each(|point| visit(point.into()));
    }
    Ok(())
}

/// The size of a grid of about `pixels` squares over the cells, and the square of each; `None` without points.
fn grid(cells: &TableReader, axes: &[&String], pixels: usize) -> Result<Option<([usize; 2], Vec<u32>)>> {
    let is_known = |point: &[f64; 2]| point.iter().all(|value| value.abs() < 1e100);
    let mut low = [f64::INFINITY; 2];
    let mut high = [f64::NEG_INFINITY; 2];
    each_point(cells, axes, |point| {
        if is_known(&point) {
            low = [0, 1].map(|axis| low[axis].min(point[axis]));
            high = [0, 1].map(|axis| high[axis].max(point[axis]));
        }
    })?;
    let extent = [0, 1].map(|axis| high[axis] - low[axis]);
    if !extent.iter().all(|&extent| extent > 0.0) {
        return Ok(None);
    }
    let width = (pixels as f64 * (extent[0] / extent[1]).clamp(0.2, 5.0)).sqrt().ceil() as usize;
    let size = [width, pixels.div_ceil(width)];
    let mut squares = Vec::with_capacity(cells.rows());
    each_point(cells, axes, |point| {
        let [x, y] = [0, 1].map(|axis| {
            (((point[axis] - low[axis]) / extent[axis] * size[axis] as f64) as usize).min(size[axis] - 1)
        });
        squares.push(if is_known(&point) { ((size[1] - 1 - y) * width + x) as u32 } else { NOWHERE });
    })?;
    Ok(Some((size, squares)))
}

/// A PNG of these places in `palette`, which is preceded by a white background.
fn image(
    size: [usize; 2],
    palette: impl Iterator<Item = RGBColor>,
    pixels: impl Iterator<Item = Option<usize>>,
) -> String {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, size[0] as u32, size[1] as u32);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_filter(png::Filter::NoFilter);
    encoder.set_palette(
        [255; 3].into_iter().chain(palette.flat_map(|RGBColor(r, g, b)| [r, g, b])).collect::<Vec<u8>>(),
    );
    let pixels: Vec<u8> = pixels.map(|place| place.map_or(0, |place| place as u8 + 1)).collect();
    encoder
        .write_header()
        .and_then(|mut writer| writer.write_image_data(&pixels))
        .expect("writing into memory cannot fail");
    format!("data:image/png;base64,{}", base64::engine::general_purpose::STANDARD.encode(bytes))
}

fn shade(step: usize) -> RGBColor {
    let between = |light: f64, dark: f64| (light + (dark - light) * step as f64 / (SHADES - 1) as f64) as u8;
    RGBColor(between(228.0, 8.0), between(230.0, 40.0), between(234.0, 130.0))
}

pub fn read(results: &Results, attempt: &Attempt) -> Result<Vec<Map>> {
    let cells = TableReader::open(&results.file(CELLS)?)?;
    let names = cells.names();
    let is_numeric = |name: &&String| {
        cells.schema().field_with_name(name).is_ok_and(|field| field.data_type().is_numeric())
    };
    let find = |pair: &[&str; 2]| {
        pair.iter()
            .map(|axis| names.iter().filter(is_numeric).find(|name| plain(name) == *axis))
            .collect::<Option<Vec<_>>>()
    };
    let found: Vec<_> = AXES
        .iter()
        .filter_map(|(kind, pairs)| Some((*kind, pairs.iter().find_map(find)?)))
        .take(MOST_MAPS)
        .collect();
    let mut shown = results.summary.used_topics();
    shown.truncate(MOST_TOPICS);
    let k = shown.len();
    // With fewer squares than cells, few squares within a cluster stay empty.
    let pixels = (cells.rows() / 2).clamp(1000, MOST_PIXELS).min(ALL_PIXELS / k / found.len().max(1));
    let mut maps = Vec::new();
    for (kind, axes) in found {
        let _held = attempt.memory.hold(4 * cells.rows() + 9 * pixels * (k + 1), "the maps")?;
        let Some((size, squares)) = grid(&cells, &axes, pixels)? else { continue };
        let mut counts = vec![0.0; size[0] * size[1]];
        let mut sums = vec![0.0; counts.len() * k];
        results.each_cell(&attempt.watch, |cell, row| {
            if let Some(count) = counts.get_mut(squares[cell] as usize) {
                *count += 1.0;
                sums[squares[cell] as usize * k..][..k]
                    .iter_mut()
                    .zip(&shown)
                    .for_each(|(sum, &topic)| *sum += row[topic]);
            }
        })?;
        let filled =
            || sums.chunks(k).zip(&counts).map(|(sums, &count)| (count > 0.0).then_some((sums, count)));
        let of_topic = |topic: usize| {
            let means = || filled().map(|square| square.map(|(sums, count)| sums[topic] / count));
            let most = means().flatten().fold(1e-9, f64::max);
            image(
                size,
                (0..SHADES).map(shade),
                means().map(|mean| mean.map(|mean| (mean / most * (SHADES - 1) as f64).round() as usize)),
            )
        };
        let overview = image(
            size,
            shown.iter().copied().map(colour),
            filled().map(|square| square.map(|(sums, _)| largest(sums))),
        );
        maps.push(Map {
            kind,
            size,
            overview,
            topics: shown.iter().copied().zip((0..k).map(of_topic)).collect(),
        });
    }
    Ok(maps)
}
