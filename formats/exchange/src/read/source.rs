//! An input that has not been read, and the choice of its reader.

use std::path::{Path, PathBuf};
use std::time::Instant;

use topicstream_store::digest::Digest;
use topicstream_store::output::OwnFolder;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Watch};

use super::archive::{self, Allowance, Unpacker};
use super::detect::{Format, Use};
use super::discover::{Found, discover};
use super::in_memory::{self, CountMatrix};
use super::options::ReadOptions;
use super::part::{Part, PartFiles, Record};
use super::sink::{Context, Sink};
use super::stamp::{self, SourceFile, Stamp};
use super::tree::Keyed;
use super::{anndata, delimited, h5, loom, matrix_market, parquet, tenx, zarr};

/// The counts that a command works on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Counts<'a> {
    /// Files or folders in any format that topicstream reads, or one store.
    Paths(Vec<PathBuf>),
    /// A matrix in memory.
    InMemory(CountMatrix<'a>),
    /// A temporary copy of an object of another language, as an AnnData in Zarr. Like a matrix in memory, it is
    /// known by its contents. Not part of the public API.
    #[doc(hidden)]
    Staged(PathBuf),
}

impl Counts<'_> {
    /// The AnnData that names and annotates the counts, if they may have one.
    #[doc(hidden)]
    pub fn anndata(&self) -> Option<&Path> {
        match self {
            Self::Paths(paths) => paths.first().filter(|_| paths.len() == 1).map(PathBuf::as_path),
            Self::InMemory(matrix) => matrix.annotations(),
            Self::Staged(root) => Some(root),
        }
    }

    /// One file, folder or store.
    pub fn path(path: impl Into<PathBuf>) -> Self {
        Self::Paths(vec![path.into()])
    }
}

#[derive(Clone)]
enum Kind<'a> {
    Files(Format),
    InMemory(CountMatrix<'a>),
    Staged(PathBuf),
    /// An AnnData of which only the names are read, so that it needs no counts.
    Names(PathBuf),
}

/// Where an input that was in an archive comes from.
#[derive(Clone)]
struct Origin {
    /// That of the archive that the user gave.
    stamp: Stamp,
    /// The place that it was unpacked to, and what messages call that.
    place: PathBuf,
    shown: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Source<'a> {
    /// What messages call it.
    pub path: PathBuf,
    /// The path that its sample is named after.
    pub label: PathBuf,
    /// The path, size and modification time of each of its files.
    pub identity: Vec<String>,
    /// A digest of the counts alone, if they are an object's and not a file's.
    pub counts: Option<String>,
    /// What the user should know of how it was found, and the folder or archive that this concerns.
    pub remarks: Vec<(PathBuf, String)>,
    kind: Kind<'a>,
    /// The options that it obeys.
    options: ReadOptions,
    origin: Option<Origin>,
}

/// Identifies the contents of a Zarr group, wherever it lies.
fn digest_of_files(group: &Path) -> Result<String> {
    let mut digest = Digest::default();
    for file in zarr::files(group)? {
        digest.extend(file.strip_prefix(group).unwrap_or(&file).as_os_str().as_encoded_bytes());
        digest = digest.followed_by(Digest::of_file(&file)?);
    }
    Ok(format!("staged, {}-{:08x}", digest.bytes, digest.crc32))
}

impl<'a> Source<'a> {
    /// The inputs in a file or folder, without their identities.
    fn all_in(path: &Path, options: &ReadOptions) -> Result<Vec<Self>> {
        let (found, mut remark) = discover(path, options)?;
        let source = |Found { path: own, label, format }| Self {
            path: own,
            label,
            identity: Vec::new(),
            counts: None,
            remarks: remark.take().map(|remark| (path.to_owned(), remark)).into_iter().collect(),
            kind: Kind::Files(format),
            options: options.clone(),
            origin: None,
        };
        Ok(found.into_iter().map(source).collect())
    }

    /// `counts` identifies the counts, and `whole` also their names and annotations.
    fn of_object(kind: Kind<'a>, [counts, whole]: [String; 2], options: &ReadOptions) -> Self {
        Self {
            path: in_memory::NAME.into(),
            label: in_memory::NAME.into(),
            identity: vec![whole],
            counts: Some(counts),
            remarks: Vec::new(),
            kind,
            options: options.clone(),
            origin: None,
        }
    }

    /// The names and annotations in an AnnData, with the features of the layer that `options` names.
    pub fn names_in(anndata: &Path, options: &ReadOptions) -> Self {
        Self {
            path: anndata.to_owned(),
            ..Self::of_object(Kind::Names(anndata.to_owned()), Default::default(), options)
        }
    }

    /// Finds the inputs, and the format of each.
    pub fn all_of(counts: &Counts<'a>, options: &ReadOptions) -> Result<Vec<Self>> {
        let paths = match counts {
            Counts::Paths(paths) if paths.is_empty() => {
                return Err(Error::setting("no input given", "name at least one file or folder"));
            }
            Counts::Paths(paths) => paths,
            Counts::InMemory(matrix) => {
                return Ok(vec![Self::of_object(Kind::InMemory(*matrix), matrix.identity()?, options)]);
            }
            Counts::Staged(root) => {
                let identity = [digest_of_files(&root.join("X"))?, digest_of_files(root)?];
                return Ok(vec![Self::of_object(Kind::Staged(root.clone()), identity, options)]);
            }
        };
        let mut sources = Vec::new();
        for path in paths {
            if Store::is_at(path) {
                return Err(Error::input(
                    path,
                    "this is already a store",
                    "convert the original files instead",
                ));
            }
            sources.extend(Self::all_in(path, options)?);
        }
        for source in &mut sources {
            source.identity = source
                .files()
                .into_iter()
                .map(|file| Ok(SourceFile::of(file)?.to_line()))
                .collect::<Result<_>>()?;
        }
        Ok(sources)
    }

    /// Every file of the user's that will be read, apart from any archive that it has been unpacked from.
    pub fn files(&self) -> Vec<&Path> {
        let own = match &self.kind {
            Kind::Files(format) if self.origin.is_none() => format.files(),
            _ => Vec::new(),
        };
        own.into_iter()
            .chain([&self.options.features, &self.options.cells].into_iter().filter_map(Option::as_deref))
            .collect()
    }

    /// Makes an error name the archive instead of the place that it was unpacked to.
    fn explain(&self, error: Error) -> Error {
        self.origin.iter().fold(error, |error, origin| error.showing(&origin.place, &origin.shown))
    }

    /// This input, or those in it if it is an archive, which lies within `depth` others.
    fn unpacked(
        self,
        depth: usize,
        allowance: &mut Option<Allowance>,
        folder: &OwnFolder,
        watch: &Watch,
    ) -> Result<Vec<Self>> {
        let Kind::Files(Format::Packed(archive, packing)) = &self.kind else { return Ok(vec![self]) };
        if depth == archive::DEEPEST {
            return Err(Error::input(
                &self.path,
                format!("is an archive within {depth} others"),
                "unpack the outer ones first",
            ));
        }
        let stamp = Stamp::take(archive, watch)?;
        let Digest { bytes, crc32 } = stamp.contents;
        let name = format!("unpacked-{crc32:08x}-{bytes}");
        let left = allowance.get_or_insert(Allowance::for_archive_of(bytes));
        let place = Unpacker { archive, folder, name: &name, allowance: left, watch }
            .unpack(*packing)
            .map_err(|e| self.explain(e))?;
        let stamp = self.origin.as_ref().map_or(stamp, |outer| outer.stamp.clone());
        let origin = Origin { stamp, place, shown: self.path.clone() };
        let within = |inner: &Path, outer: &Path| {
            outer
                .components()
                .chain(inner.strip_prefix(&origin.place).unwrap_or(inner).components())
                .collect::<PathBuf>()
        };
        let found = Self::all_in(&origin.place, &self.options)
            .map_err(|e| e.showing(&origin.place, &origin.shown))?;
        let is_alone = found.len() == 1;
        let mut remarks = self.remarks.clone();
        let mut sources = Vec::new();
        for mut inner in found {
            inner.path = within(&inner.path, &self.path);
            inner.label = if is_alone { self.label.clone() } else { within(&inner.label, &self.label) };
            inner.identity = [&self.identity[..], &[inner.path.to_string_lossy().into_owned()]].concat();
            inner.remarks.iter_mut().for_each(|remark| remark.0.clone_from(&self.path));
            inner.remarks.append(&mut remarks);
            inner.origin = Some(origin.clone());
            sources.extend(inner.unpacked(depth + 1, allowance, folder, watch)?);
        }
        Ok(sources)
    }

    /// The inputs as they can be read: out of their archives, and each with the options that it obeys.
    /// An option that none obeys is refused.
    pub fn ready(inputs: &[Self], folder: &OwnFolder, watch: &Watch) -> Result<Vec<Self>> {
        let began = Instant::now();
        let mut sources = Vec::new();
        for input in inputs {
            sources.extend(input.clone().unpacked(0, &mut None, folder, watch)?);
        }
        if sources.iter().any(|source| source.origin.is_some()) {
            watch.allow_for_preparation(began);
        }
        for name in ReadOptions::SPECIFIC {
            let use_of = |source: &Self| match &source.kind {
                Kind::Files(format) => format.use_for(name, &source.options),
                Kind::Names(_) => Use::Needs,
                Kind::InMemory(_) | Kind::Staged(_) => Use::None,
            };
            let most = sources.iter().map(use_of).max().unwrap_or(Use::None);
            for source in &mut sources {
                // Taking another layer of some inputs only would mix two kinds of value.
                if most == Use::None || (name == "layer" && use_of(source) == Use::None) {
                    source.options.refuse(&[name], &source.path, "this format")?;
                }
                if use_of(source) < most {
                    source.options = source.options.without(name);
                }
            }
        }
        Ok(sources)
    }

    /// Reads the input into a part of `folder`, apart from what an earlier process has saved there.
    pub fn read<'f>(&'f self, folder: &'f OwnFolder, context: Context<'f>) -> Result<Part<'f>> {
        let identity = serde_json::json!([self.identity, self.options]).to_string();
        let mut digest = Digest::default();
        digest.extend(identity.as_bytes());
        let files = PartFiles { folder, stem: format!("{:08x}-{}", digest.crc32, digest.bytes) };
        let record = match Record::load(&files, &identity) {
            Some(saved) if stamp::first_changed(&saved.stamps, context.watch)?.is_none() => {
                let state =
                    if saved.is_finished { "already read, skipping" } else { "partly read, continuing" };
                log::info!("{}: {state}", self.path.display());
                saved
            }
            _ => {
                // The part's files are about to be overwritten, so what was saved of them no longer holds.
                folder.outputs().remove_own(&files.path("saved"), &|_| true)?;
                let stamps = self.files().into_iter().map(|file| Stamp::take(file, context.watch));
                let stamps = stamps
                    .chain(self.origin.iter().map(|origin| Ok(origin.stamp.clone())))
                    .collect::<Result<_>>()?;
                Record { identity, stamps, position: context.first_position, ..Record::default() }
            }
        };
        let mut sink = Sink::new(&self.path, &self.options, files, record, context)?;
        if sink.needs_reader() {
            self.run_reader(&mut sink).map_err(|e| self.explain(e))?;
            sink.end_reading()?;
        }
        sink.finish()
    }

    fn run_reader(&self, sink: &mut Sink) -> Result<()> {
        let memory = sink.memory;
        match &self.kind {
            Kind::Files(Format::Tenx(path)) => tenx::read(&h5::Node::open(path, memory)?, sink),
            Kind::Files(Format::AnnData(path)) => {
                anndata::read(&Keyed::root(h5::Node::open(path, memory)?), sink)
            }
            Kind::Files(Format::Loom(path)) => loom::read(&h5::Node::open(path, memory)?, sink),
            Kind::Files(Format::Zarr { root, .. }) => {
                anndata::read(&Keyed::root(zarr::Node::open(root, memory)?), sink)
            }
            Kind::Files(Format::Parquet(shards)) => parquet::read(shards, sink),
            Kind::Files(Format::MatrixMarket(files)) => matrix_market::read(files, sink),
            Kind::Files(Format::Delimited(path)) => delimited::read(path, sink),
            Kind::Files(Format::Packed(..)) => unreachable!("archives are unpacked first"),
            Kind::InMemory(matrix) => matrix.read(sink),
            Kind::Staged(root) => anndata::read_staged(&Keyed::root(zarr::Node::open(root, memory)?), sink),
            Kind::Names(root) if root.is_dir() => {
                anndata::read_names(&Keyed::root(zarr::Node::open(root, memory)?), sink)
            }
            Kind::Names(path) => anndata::read_names(&Keyed::root(h5::Node::open(path, memory)?), sink),
        }
    }
}
