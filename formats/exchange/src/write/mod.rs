//! Writers of other tools' formats.

pub mod h5ad;
pub mod spectra;
pub mod tenx;

use hdf5::{Dataset, Group, H5Type};

use topicstream_store::output::Draft;
use topicstream_store::{Error, Result};

/// Why writing an HDF5 file failed: the library, or whatever feeds it.
enum Failure {
    Library(hdf5::Error),
    Source(Error),
}

impl From<hdf5::Error> for Failure {
    fn from(error: hdf5::Error) -> Self {
        Self::Library(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Source(error)
    }
}

type Outcome<T = ()> = std::result::Result<T, Failure>;

/// Fills `draft` as an HDF5 file and commits it.
fn write_hdf5(draft: Draft, fill: impl FnOnce(&Group) -> Outcome) -> Result<()> {
    let write = || -> Outcome {
        let file = hdf5::File::with_options()
            .with_fapl(|access| access.file_locking(false))
            .create(draft.location())?;
        fill(&file)?;
        file.flush()?;
        Ok(file.close()?)
    };
    match write() {
        Ok(()) => draft.commit().map(drop),
        Err(Failure::Source(error)) => Err(error),
        Err(Failure::Library(error)) => {
            Err(Error::io(draft.path(), "write", &std::io::Error::other(error.to_string())))
        }
    }
}

/// Writes a whole one-dimensional dataset.
fn list<T: H5Type>(group: &Group, name: &str, values: &[T]) -> hdf5::Result<Dataset> {
    group.new_dataset_builder().with_data(values).create(name)
}
