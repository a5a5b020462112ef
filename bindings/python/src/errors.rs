//! Raises the library's errors as the exceptions of `topicstream._errors`, naming Python's arguments.

use std::io::ErrorKind::NotFound;

use pyo3::prelude::*;
use topicstream::Error;
use topicstream::commands::options::as_python_argument;

fn exception<'py>(py: Python<'py>, class: &str, message: String) -> PyResult<Bound<'py, PyAny>> {
    py.import("topicstream._errors")?.getattr(class)?.call1((message,))
}

pub fn invalid_option(py: Python, name: &str, remedy: &str) -> PyErr {
    exception(py, "OptionError", format!("`{name}` is not valid\n  remedy: {remedy}"))
        .map_or_else(|failure| failure, PyErr::from_value)
}

pub fn raised(py: Python, error: &Error) -> PyErr {
    let class = match error {
        Error::Setting { .. } => "OptionError",
        Error::DifferentSettings { .. } => "DifferentSettingsError",
        Error::OutputExists { .. } | Error::OutputRefused { .. } => "OutputError",
        Error::Damaged { .. } => "DamagedError",
        Error::NotEnoughMemory { .. } => "MemoryLimitError",
        Error::Io { reason: NotFound, .. } => "MissingFileError",
        Error::Io { .. } => "FileError",
        Error::Busy { .. } => "BusyError",
        Error::Stopped { .. } => "StoppedError",
        _ => "InputError",
    };
    let described = || {
        let exception = exception(py, class, error.message().spelled(as_python_argument))?;
        exception.setattr("path", error.path())?;
        if let Error::NotEnoughMemory { needed, .. } = error {
            exception.setattr("needed", needed)?;
        }
        Ok(exception)
    };
    described().map_or_else(|failure| failure, PyErr::from_value)
}
