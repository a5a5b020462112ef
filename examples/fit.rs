//! Converts a 10x file, fits ten topics to it, and reads the result: `cargo run --release --example fit`.

use topicstream::{FitOptions, Resources};

fn main() -> topicstream::Result<()> {
    let resources = Resources::default().threads(8);
    topicstream::convert(&["filtered_feature_bc_matrix.h5"], "cells.store", &resources)?;
    let fit = topicstream::fit("cells.store", "run", &FitOptions::new(10), &resources)?;
    println!("{} cells, log-likelihood {}", fit.proportions()?.names.len(), fit.loglik());
    Ok(())
}
