//! Where a command's results go.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;

use super::console;
use crate::commands::Output;
use crate::{Error, Result};

/// Prints a result on standard output, which a pipe's reader may already have closed.
pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", console::printable(text)) {
        Err(e) if e.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::io(Path::new("standard output"), "write", &e))
        }
        _ => Ok(()),
    }
}

#[derive(Args)]
pub struct Force {
    /// Replace what is already there
    #[arg(long)]
    force: bool,
}

impl Force {
    pub fn output(&self, path: PathBuf) -> Output {
        if self.force { Output::replacing(path) } else { Output::new(path) }
    }
}
