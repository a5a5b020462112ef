//! Takes typed values out of keyword arguments, with errors that name the argument.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use topicstream::commands::Output;
use topicstream::commands::options::{About, Kind, Options};

use crate::errors::invalid_option;

#[derive(FromPyObject)]
enum NumberOrPath {
    Number(f64),
    Path(PathBuf),
}

impl NumberOrPath {
    fn text(self) -> OsString {
        match self {
            Self::Number(number) => number.to_string().into(),
            Self::Path(path) if path.to_string_lossy().trim().parse::<f64>().is_ok() => {
                Path::new(".").join(path).into()
            }
            Self::Path(path) => path.into(),
        }
    }
}

/// The arguments of one call that have not been taken yet. `None` stands for an argument that is absent.
pub struct Arguments<'py>(Bound<'py, PyDict>);

impl<'py> Arguments<'py> {
    pub fn new(given: &Bound<'py, PyDict>) -> PyResult<Self> {
        given.copy().map(Self)
    }

    pub fn py(&self) -> Python<'py> {
        self.0.py()
    }

    pub fn optional<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Option<T>> {
        let value = self.0.call_method1("pop", (name, self.py().None()))?;
        if value.is_none() {
            return Ok(None);
        }
        value.extract::<T>().map(Some).map_err(|error| {
            let error: PyErr = error.into();
            let cause = error.value(self.py()).to_string();
            match error.is_instance_of::<PyTypeError>(self.py()) {
                true => PyTypeError::new_err(format!("`{name}` has the wrong type: {cause}")),
                false => invalid_option(self.py(), name, &format!("give a value in range ({cause})")),
            }
        })
    }

    pub fn required<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<T> {
        self.optional(name)?.ok_or_else(|| PyTypeError::new_err(format!("`{name}` must be given")))
    }

    /// The values of an argument that may be one value or a sequence.
    pub fn list<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Vec<T>> {
        let Some(value) = self.optional::<Bound<PyAny>>(name)? else { return Ok(Vec::new()) };
        if let Ok(one) = value.extract::<T>() {
            return Ok(vec![one]);
        }
        self.0.set_item(name, value)?;
        self.required(name)
    }

    /// The values of an option, each written as on the command line.
    fn texts<T: FromPyObjectOwned<'py>>(
        &self,
        about: &About,
        text: impl Fn(T) -> OsString,
    ) -> PyResult<Vec<OsString>> {
        let values = match about {
            About { is_list: true, name, .. } => self.list(name)?,
            About { is_required: true, name, .. } => vec![self.required(name)?],
            About { name, .. } => self.optional(name)?.into_iter().collect(),
        };
        Ok(values.into_iter().map(text).collect())
    }

    /// Takes the arguments that are options of `O`.
    pub fn options<O: Options>(&self) -> PyResult<O> {
        let mut options = O::blank();
        for mut own in options.definitions() {
            let about = &own.about;
            let texts = match about.kind {
                Kind::Switch if self.optional(about.name)? == Some(true) => vec![OsString::new()],
                Kind::Switch => Vec::new(),
                Kind::WholeNumber => self.texts(about, |number: u64| number.to_string().into())?,
                Kind::Number => self.texts(about, |number: f64| number.to_string().into())?,
                Kind::Text | Kind::Choice(_) => self.texts::<String>(about, OsString::from)?,
                Kind::Path => self.texts(about, PathBuf::into_os_string)?,
                Kind::NumberOrPath => self.texts(about, NumberOrPath::text)?,
                Kind::Quantity => self.texts(about, |value: Bound<PyAny>| value.to_string().into())?,
            };
            let outcome = texts.iter().try_for_each(|text| own.set(text));
            outcome.map_err(|remedy| invalid_option(self.py(), own.about.name, &remedy))?;
        }
        Ok(options)
    }

    /// The output that `out` and `force` describe.
    pub fn output(&self) -> PyResult<Output> {
        let path: PathBuf = self.required("out")?;
        Ok(if self.optional("force")? == Some(true) { Output::replacing(path) } else { Output::new(path) })
    }

    /// Refuses any argument that has not been taken, even one that is `None`.
    pub fn finish(self) -> PyResult<()> {
        match self.0.iter().next() {
            Some((name, _)) => Err(PyTypeError::new_err(format!("unexpected keyword argument '{name}'"))),
            None => Ok(()),
        }
    }
}
