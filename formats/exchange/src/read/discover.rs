//! Finds the count matrices in a folder. `docs/inputs.md` gives the order.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use topicstream_store::digest::starts_with;
use topicstream_store::output::kinds::RUN;
use topicstream_store::store::Store;
use topicstream_store::{Error, IoContext, Result, listing};

use super::archive::Packing;
use super::detect::{Format, is_matrix_market};
use super::options::ReadOptions;
use super::parquet::ShardFiles;
use super::sidecars::{self, entries, file_name, without_extension};
use super::{delimited, zarr};

/// Matrices are looked for this many folders down.
const DEEPEST: usize = 5;
/// Words that tell versions of the same cells apart, not samples.
const VERSIONS: [&str; 13] = [
    "raw",
    "filtered",
    "unfiltered",
    "spliced",
    "unspliced",
    "ambiguous",
    "nascent",
    "mature",
    "velocyto",
    "genefull",
    "rsec",
    "dbec",
    "normalized",
];

/// One matrix.
pub(super) struct Found {
    /// What messages call it.
    pub path: PathBuf,
    /// The path that its sample is named after.
    pub label: PathBuf,
    pub format: Format,
}

/// A search of one folder.
struct Search<'a> {
    options: &'a ReadOptions,
    left_out: Vec<PathBuf>,
    /// Why the first file that seemed to hold counts cannot be read.
    refusal: Option<Error>,
}

/// The Parquet files in `folder` and in its `key=value` partitions.
fn shards(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in entries(folder)? {
        if path.is_dir() {
            if file_name(&path).contains('=') {
                found.extend(shards(&path)?);
            }
        // A shard that only its name marks as one is damaged, and must be reported, not skipped.
        } else if path.is_file()
            && (starts_with(&path, b"PAR1")? || path.extension().is_some_and(|e| e == "parquet"))
        {
            found.push(path);
        }
    }
    Ok(found)
}

/// The AnnData in a Zarr store: the store itself, or the one table of a SpatialData.
fn table_in(store: &Path) -> Result<PathBuf> {
    let Some(group) = ["tables", "table"].into_iter().find(|name| zarr::is_store(&store.join(name))) else {
        return Ok(store.to_owned());
    };
    let mut tables = entries(&store.join(group))?;
    tables.retain(|table| zarr::is_store(table));
    if let [table] = &tables[..] {
        return Ok(table.clone());
    }
    let names = listing(tables.iter().map(|table| format!("{group}/{}", file_name(table))));
    Err(Error::input(
        store,
        format!("is a SpatialData with the tables {names}"),
        "give the folder of one table",
    ))
}

fn folder_label(folder: &Path) -> PathBuf {
    if folder.extension().is_some_and(|end| end == "zarr") {
        folder.with_extension("")
    } else {
        folder.to_owned()
    }
}

/// `GSM1_ctrl_matrix.mtx` belongs to the sample `GSM1_ctrl`.
fn matrix_label(matrix: &Path) -> PathBuf {
    let name = file_name(&without_extension(matrix));
    let parts: Vec<&str> = name
        .split("matrix")
        .map(|part| part.trim_matches(['.', '_', '-']))
        .filter(|part| !part.is_empty())
        .collect();
    matrix.with_file_name(if parts.is_empty() { name.clone() } else { parts.join("_") })
}

impl Search<'_> {
    /// The inputs in a folder, apart from text tables.
    fn matrices(&mut self, folder: &Path, depth: usize) -> Result<Vec<Found>> {
        let whole = |format| Ok(vec![Found { path: folder.to_owned(), label: folder_label(folder), format }]);
        if zarr::is_store(folder) {
            let root = table_in(folder)?;
            return whole(Format::Zarr { files: zarr::files(&root)?, root });
        }
        let entries = entries(folder)?;
        let mut matrices = Vec::new();
        for path in entries.iter().filter(|path| path.is_file()) {
            if is_matrix_market(path)
                .or_else(|e| if file_name(path).contains(".mtx") { Err(e) } else { Ok(false) })?
            {
                matrices.push(path);
            }
        }
        let chosen: Vec<&PathBuf> =
            matrices.iter().copied().filter(|path| sidecars::stem(path) == "matrix").collect();
        if let [matrix] = if chosen.is_empty() { &matrices[..] } else { &chosen[..] } {
            let files = sidecars::Files::beside(matrix, self.options)?;
            let is_used =
                |path: &PathBuf| files.all().contains(&path.as_path()) || files.passed_over.contains(path);
            self.left_out.extend(entries.iter().filter(|path| !is_used(path)).cloned());
            return whole(Format::MatrixMarket(files));
        }
        let table = self.options.features.as_ref().and_then(|table| table.canonicalize().ok());
        let mut paths = shards(folder)?;
        paths.retain(|shard| shard.canonicalize().ok() != table);
        if matrices.is_empty() && !paths.is_empty() {
            self.left_out.extend(
                entries.iter().filter(|path| !paths.iter().any(|shard| shard.starts_with(path))).cloned(),
            );
            return whole(Format::Parquet(ShardFiles { root: folder.to_owned(), paths }));
        }
        let mut found = self.samples(&entries, depth)?;
        if let [only] = &mut found[..] {
            only.label = folder_label(folder);
        }
        Ok(found)
    }

    /// Each of `entries` that holds counts, as a sample.
    fn samples(&mut self, entries: &[PathBuf], depth: usize) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        let mut others = Vec::new();
        for path in entries {
            if path.is_dir() {
                if depth < DEEPEST && !Store::is_at(path) && !RUN.is_at(path) {
                    found.extend(self.matrices(path, depth + 1)?);
                }
                continue;
            }
            match Format::of_file(path, self.options) {
                Ok(Format::Delimited(_) | Format::Parquet(_)) => others.push(path),
                Ok(format @ Format::MatrixMarket(_)) => {
                    found.push(Found { path: path.clone(), label: matrix_label(path), format })
                }
                Ok(format) => {
                    found.push(Found { path: path.clone(), label: without_extension(path), format })
                }
                Err(refusal @ Error::Input { .. }) if !file_name(path).contains(".mtx") => {
                    self.refusal.get_or_insert(refusal);
                    others.push(path);
                }
                Err(failure) => return Err(failure),
            }
        }
        // A zip file beside counts is usually a workbook or a report.
        let is_zip = |found: &Found| matches!(found.format, Format::Packed(_, Packing::Zip));
        if !found.iter().all(is_zip) {
            self.left_out.extend(found.extract_if(.., |found| is_zip(found)).map(|found| found.path));
        }
        let used: HashSet<&Path> = found.iter().flat_map(|found| found.format.files()).collect();
        self.left_out.extend(others.into_iter().filter(|path| !used.contains(path.as_path())).cloned());
        Ok(found)
    }

    /// Takes the text tables among the files that were left out.
    fn tables(&mut self) -> Vec<Found> {
        let tables = self.left_out.extract_if(.., |path| path.is_file() && delimited::is_table(path));
        tables
            .map(|path| Found {
                label: without_extension(&path),
                format: Format::Delimited(path.clone()),
                path,
            })
            .collect()
    }
}

/// Whether the matrices are clearly those of different samples.
fn are_samples(found: &[Found], folder: &Path) -> bool {
    let versions = |found: &Found| {
        let name = found.path.strip_prefix(folder).unwrap_or(&found.path).to_string_lossy().to_lowercase();
        VERSIONS.map(|version| name.split(|c: char| !c.is_alphanumeric()).any(|word| word == version))
    };
    let mut labels = HashSet::new();
    let mut lists = HashSet::new();
    found.iter().all(|own| {
        let has_own_cells = match &own.format {
            Format::MatrixMarket(files) => files.cells.as_ref().is_some_and(|list| lists.insert(list)),
            _ => true,
        };
        has_own_cells && labels.insert(&own.label) && versions(own) == versions(&found[0])
    })
}

/// The matrices in a file or folder, and a remark on any files that were left out.
pub(super) fn discover(path: &Path, options: &ReadOptions) -> Result<(Vec<Found>, Option<String>)> {
    let metadata = fs::metadata(path).reading(path)?;
    if metadata.is_file() && metadata.len() == 0 {
        return Err(Error::malformed(path, "the file is empty"));
    }
    if !metadata.is_dir() {
        let format = Format::of_file(path, options)?;
        return Ok((vec![Found { path: path.to_owned(), label: without_extension(path), format }], None));
    }
    let mut search = Search { options, left_out: Vec::new(), refusal: None };
    let mut found = search.matrices(path, 0)?;
    if found.is_empty() {
        found = search.tables();
    }
    let shown = |inner: &PathBuf| inner.strip_prefix(path).unwrap_or(inner).display().to_string();
    if found.is_empty() {
        let remedy = format!(
            "name the file or folder that holds the counts; this holds {}",
            listing(entries(path)?.iter().map(shown))
        );
        return Err(search.refusal.unwrap_or_else(|| Error::input(path, "holds no count matrix", remedy)));
    }
    if found.len() > 1 && !are_samples(&found, path) {
        let cause = format!(
            "holds several matrices that may be of the same cells: {}",
            listing(found.iter().map(|found| shown(&found.path)))
        );
        return Err(Error::input(
            path,
            cause,
            "name the files or folders to convert, after unpacking any archive",
        ));
    }
    let remark = (!search.left_out.is_empty())
        .then(|| format!("left out {}", listing(search.left_out.iter().map(shown))));
    Ok((found, remark))
}
