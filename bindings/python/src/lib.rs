//! The compiled part of the Python package: it turns Python's values into the library's, and nothing else.
//! `_native.pyi` describes it, and the Python modules beside that file are what users call.

mod arguments;
mod commands;
mod counts;
mod errors;
mod job;
mod options;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::commands::{
        compare, contrast, convert, enrich, export, fit, info, markers, project, report, result_file, resume,
        select_k, simulate, verify,
    };
    #[pymodule_export]
    use crate::job::{Job, take_messages};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `topicstream` program, and returns its exit code.
    #[pyfunction]
    fn run_command_line(py: Python, arguments: Vec<OsString>) -> u8 {
        py.detach(|| topicstream::command_line::run(arguments))
    }
}
