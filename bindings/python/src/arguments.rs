//! Takes typed values out of keyword arguments, with errors that name the argument.

use std::path::PathBuf;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use topicstream::commands::Output;

use crate::errors::invalid_option;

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

    /// Overwrites `field` if the argument was given.
    pub fn set<T: FromPyObjectOwned<'py>>(&self, name: &str, field: &mut T) -> PyResult<()> {
        self.optional(name).map(|value| value.into_iter().for_each(|value| *field = value))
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

    /// An argument that is written as on the command line, or as a plain number.
    pub fn parsed<T>(&self, name: &str, parse: fn(&str) -> Result<T, String>) -> PyResult<Option<T>> {
        let parsed = self.optional::<Bound<PyAny>>(name)?.map(|value| parse(&value.to_string()));
        parsed.transpose().map_err(|remedy| invalid_option(self.py(), name, &remedy))
    }

    /// An argument that is one of a few words.
    pub fn choice<T: Clone>(&self, name: &str, choices: &[(&str, T)]) -> PyResult<Option<T>> {
        let Some(word) = self.optional::<String>(name)? else { return Ok(None) };
        let words: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
        let chosen = choices.iter().find(|choice| choice.0 == word).map(|choice| Some(choice.1.clone()));
        chosen.ok_or_else(|| invalid_option(self.py(), name, &format!("give one of {words:?}")))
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
