//! The compiled part of the Python package: it turns Python's values into the library's, and nothing else.
//! `_native.pyi` describes it, and the Python modules beside that file are what users call.

mod arguments;
mod commands;
mod counts;
mod errors;
mod job;
mod ranks;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;
    use topicstream::command_line::{Host, run};

    #[pymodule_export]
    use crate::commands::{
        compare, contrast, convert, describe_topics, enrich, export, fit, info, intervals, markers,
        match_rows, name, palette, project, report, restore, result_file, resume, select_k, simulate,
        suggest_names, update, verify,
    };
    #[pymodule_export]
    use crate::job::{Job, take_messages};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// What Python holds when it has started the program and imported nothing else.
    const INTERPRETER_BYTES: u64 = 10_000_000;

    /// Runs the `topicstream` program, and returns its exit code. It calls `join` if MPI is asked for.
    #[pyfunction]
    fn run_command_line(py: Python, arguments: Vec<OsString>, join: Py<PyAny>) -> u8 {
        py.detach(|| {
            run(arguments, &Host { bytes: INTERPRETER_BYTES, connect: &|| crate::ranks::connect(&join) })
        })
    }
}
