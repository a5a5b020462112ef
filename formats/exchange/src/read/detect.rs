//! Tells the format of a file from its contents, and which options each format takes.

use std::io::Read;
use std::path::{Path, PathBuf};

use topicstream_store::digest::starts_with;
use topicstream_store::{Error, Memory, Result, listing};

use super::archive::Packing;
use super::options::{Orientation, ReadOptions};
use super::parquet::ShardFiles;
use super::tree::Group;
use super::{h5, sidecars, tenx};
use crate::text;

/// How counts get out of R.
const OUT_OF_R: &str = "in R, fit the object with topicstream::fit_topics; or write its counts to counts/matrix.mtx with \
    Matrix::writeMM, their names to barcodes.tsv and features.tsv beside it, and give that folder";

/// The format of an input, and its files.
#[derive(Clone)]
pub(crate) enum Format {
    Tenx(PathBuf),
    /// AnnData or MuData in HDF5.
    AnnData(PathBuf),
    Loom(PathBuf),
    Zarr {
        root: PathBuf,
        files: Vec<PathBuf>,
    },
    Parquet(ShardFiles),
    MatrixMarket(sidecars::Files),
    Delimited(PathBuf),
    /// A file that must be unpacked before its contents can be told.
    Packed(PathBuf, Packing),
}

/// How much use a format has for an option. Among several inputs, those with the most use obey it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Use {
    None,
    /// The format has an answer of its own, which the option overrides or confirms.
    Overrides,
    Needs,
}

/// The first bytes of a file, after any decompression.
fn head(path: &Path) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    text::decompressed(path)?.take(512).read_to_end(&mut head).map_err(|e| text::read_error(path, &e))?;
    Ok(head)
}

pub(super) fn is_matrix_market(path: &Path) -> Result<bool> {
    let mut head = Vec::new();
    text::open(path)?.take(256).read_to_end(&mut head).map_err(|e| text::read_error(path, &e))?;
    Ok(head.trim_ascii_start().get(..14).is_some_and(|banner| banner.eq_ignore_ascii_case(b"%%MatrixMarket")))
}

/// Refuses the kinds of file that are known and cannot be read.
fn refuse_known(path: &Path, head: &[u8]) -> Result<()> {
    let starts = |magics: &[&[u8]]| magics.iter().any(|magic| head.starts_with(magic));
    let is_squeezed = starts(&[b"\xfd7zXZ\0", b"7z\xbc\xaf", b"Rar!"])
        || (starts(&[b"BZh"]) && head.get(4..10) == Some(b"1AY&SY"));
    let has_r_name = path
        .extension()
        .is_some_and(|end| ["rds", "rda", "rdata", "robj"].iter().any(|r| end.eq_ignore_ascii_case(r)));
    if starts(&[b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"\x0b\x0e\x0a"])
        || (has_r_name && (is_squeezed || starts(&[b"A\n", b"B\n"])))
    {
        return Err(Error::input(path, "this is an R data file, which only R can read", OUT_OF_R));
    }
    if is_squeezed {
        return Err(Error::input(
            path,
            "this is compressed with xz, bzip2, 7-Zip or RAR",
            "unpack it first; gzip, zstd, tar and zip are read as they are",
        ));
    }
    Ok(())
}

impl Format {
    fn of_hdf5(path: &Path) -> Result<Self> {
        let memory = Memory::unlimited();
        let root = h5::Node::open(path, &memory)?;
        let has = |names: &[&str]| names.iter().all(|name| root.has(name));
        if has(&["obs", "var"]) || has(&["mod"]) {
            Ok(Self::AnnData(path.to_owned()))
        } else if has(&["matrix", "row_attrs", "col_attrs"]) {
            Ok(Self::Loom(path.to_owned()))
        } else if has(&["umi"]) && (has(&["barcode_idx", "feature_idx"]) || has(&["barcode", "gene"])) {
            let remedy = "use filtered_feature_bc_matrix.h5 from the same Cell Ranger output folder";
            Err(Error::input(path, "this is a molecule_info file, which lists molecules, not counts", remedy))
        } else if has(&["assays", "cell.names"]) {
            Err(Error::input(path, "this is a Seurat object (h5Seurat), which needs R to be read", OUT_OF_R))
        } else if tenx::matrices(&root).is_empty() {
            let cause = format!("no count matrix in this HDF5 file; it holds {}", listing(root.members()));
            Err(Error::input(
                path,
                cause,
                "give a 10x feature-barcode matrix, an h5ad, an h5mu or a loom file",
            ))
        } else {
            Ok(Self::Tenx(path.to_owned()))
        }
    }

    /// Tells the format of a file that is not empty. Anything unknown is taken for a text table.
    pub fn of_file(path: &Path, options: &ReadOptions) -> Result<Self> {
        let head = head(path)?;
        let is_plain = starts_with(path, &head)?;
        // An archive may hold an HDF5 file just where the signature could stand.
        if head.get(257..262) == Some(b"ustar") {
            return Ok(Self::Packed(path.to_owned(), Packing::Tar));
        }
        let is_zip = head.starts_with(b"PK\x03\x04") || head.starts_with(b"PK\x05\x06");
        if !is_plain
            && (is_zip
                || text::is_compressed(&head)
                || head.starts_with(h5::SIGNATURE)
                || head.starts_with(b"PAR1"))
        {
            return Ok(Self::Packed(path.to_owned(), Packing::OneFile));
        }
        refuse_known(path, &head)?;
        Ok(if is_zip {
            Self::Packed(path.to_owned(), Packing::Zip)
        } else if h5::has_signature(path)? {
            Self::of_hdf5(path)?
        } else if head.starts_with(b"PAR1") {
            Self::Parquet(ShardFiles { root: path.to_owned(), paths: vec![path.to_owned()] })
        } else if is_matrix_market(path)? {
            Self::MatrixMarket(sidecars::Files::beside(path, options)?)
        } else {
            Self::Delimited(path.to_owned())
        })
    }

    /// Every file that will be read.
    pub fn files(&self) -> Vec<&Path> {
        match self {
            Self::Tenx(path)
            | Self::AnnData(path)
            | Self::Loom(path)
            | Self::Delimited(path)
            | Self::Packed(path, _) => vec![path],
            Self::Parquet(ShardFiles { paths: files, .. }) | Self::Zarr { files, .. } => {
                files.iter().map(PathBuf::as_path).collect()
            }
            Self::MatrixMarket(files) => files.all(),
        }
    }

    /// The use that this format has for `name`, one of [`ReadOptions::SPECIFIC`].
    pub(super) fn use_for(&self, name: &str, options: &ReadOptions) -> Use {
        match (self, name) {
            (Self::Parquet(_) | Self::Delimited(_), "layer" | "modality" | "cells") => Use::None,
            (Self::Parquet(_) | Self::Delimited(_), _)
            | (Self::MatrixMarket(_), "features" | "cells" | "orientation")
            | (Self::AnnData(_) | Self::Zarr { .. }, "layer" | "modality")
            | (Self::Loom(_), "layer") => Use::Needs,
            (Self::AnnData(_) | Self::Zarr { .. }, "orientation")
            | (
                Self::AnnData(_) | Self::Zarr { .. } | Self::Loom(_) | Self::MatrixMarket(_),
                "cell_column" | "feature_column",
            ) => Use::Overrides,
            (Self::Tenx(_) | Self::Loom(_), "orientation")
                if options.orientation == Some(Orientation::FeaturesByCells) =>
            {
                Use::Overrides
            }
            _ => Use::None,
        }
    }
}
