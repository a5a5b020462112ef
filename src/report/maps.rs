//! The topics on the input's own coordinates, as small images whose size does not grow with the cells.

use base64::Engine;
use plotters::style::RGBColor;
use topicstream_exchange::headers::plain;
use topicstream_exchange::table::{self, TableReader};
use topicstream_store::Result;
use topicstream_store::output::kinds::CELLS;

use super::figures::{FAINTEST, blend, colour, map};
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
const ALL_PIXELS: usize = 2_400_000;
const MOST_PIXELS: usize = 62_500;
/// Only this many first topics, which are the largest, get an image.
const MOST_TOPICS: usize = 100;
/// An image has this many shades, besides the background.
const SHADES: usize = 15;
/// A topic is darkest from the share below which this much of its Σ l² lies, so that a few outliers do not pale the rest.
const SHADED: f64 = 0.9;
const NOWHERE: u32 = u32::MAX;

/// The figures of one kind of coordinates.
pub struct Map {
    pub kind: &'static str,
    /// The largest topic in each place.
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

/// Adds to each square's `sums` those of the squares around it, as if each cell were a disc of about this `area`.
fn spread(sums: impl Iterator<Item = f64>, [width, height]: [usize; 2], area: f64) -> Vec<f64> {
    let is_near = |[x, y]: &[isize; 2]| (x * x + y * y) as f64 <= area / std::f64::consts::PI;
    let disc: Vec<[isize; 2]> =
        (-4..=4).flat_map(|x| (-4..=4).map(move |y| [x, y])).filter(is_near).collect();
    let mut spread = vec![0.0; width * height];
    for (square, sum) in sums.enumerate().filter(|own| own.1 > 0.0) {
        for &[right, down] in &disc {
            let (x, y) =
                ((square % width).wrapping_add_signed(right), (square / width).wrapping_add_signed(down));
            if x < width && y < height {
                spread[y * width + x] += sum;
            }
        }
    }
    spread
}

fn darkest(means: &[Option<f64>]) -> f64 {
    let mut sorted: Vec<f64> = means.iter().flatten().copied().collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let mut missing = SHADED * sorted.iter().map(|mean| mean * mean).sum::<f64>();
    let reaches = |mean: &f64| {
        missing -= mean * mean;
        missing <= 0.0
    };
    sorted.into_iter().find(reaches).unwrap_or(0.0).max(FAINTEST)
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
    let pixels = MOST_PIXELS.min(ALL_PIXELS / k / found.len().max(1));
    let mut maps = Vec::new();
    for (kind, axes) in found {
        let _held = attempt.memory.hold(4 * cells.rows() + 5 * pixels * (k + 20), "the maps")?;
        let Some((size, squares)) = grid(&cells, &axes, pixels)? else { continue };
        let mut counts = vec![0.0; size[0] * size[1]];
        let mut sums = vec![0.0_f32; counts.len() * k];
        results.each_cell(&attempt.watch, |cell, row| {
            if let Some(count) = counts.get_mut(squares[cell] as usize) {
                *count += 1.0;
                sums[squares[cell] as usize * k..][..k]
                    .iter_mut()
                    .zip(&shown)
                    .for_each(|(sum, &topic)| *sum += row[topic] as f32);
            }
        })?;
        let area = (2.0 * pixels as f64 / cells.rows() as f64).clamp(4.0, 40.0);
        let counts = spread(counts.into_iter(), size, area);
        // The highest mean in each square so far, and the place of its topic.
        let mut leaders = vec![(0.0, None); counts.len()];
        let mut of_topic = |(place, &topic): (usize, &usize)| {
            let sums = spread(sums[place..].iter().step_by(k).map(|&sum| sum.into()), size, area);
            let means: Vec<_> =
                sums.iter().zip(&counts).map(|(sum, &count)| (count > 0.0).then(|| sum / count)).collect();
            for (leader, mean) in leaders.iter_mut().zip(&means) {
                mean.filter(|&mean| mean > leader.0).inspect(|&mean| *leader = (mean, Some(place)));
            }
            let (colour, most, last) =
                (colour(topic, &results.summary), darkest(&means), (SHADES - 1) as f64);
            let shades = (0..SHADES).map(|step| blend(&map::shades(colour), step as f64 / last));
            let steps =
                means.iter().map(|mean| mean.map(|mean| ((mean / most).min(1.0) * last).round() as usize));
            (topic, map::draw(&image(size, shades, steps), size, Some((colour, most))))
        };
        let topics = shown.iter().enumerate().map(&mut of_topic).collect();
        let colours = shown.iter().map(|&topic| colour(topic, &results.summary));
        let overview = map::draw(&image(size, colours, leaders.iter().map(|leader| leader.1)), size, None);
        maps.push(Map { kind, overview, topics });
    }
    Ok(maps)
}
