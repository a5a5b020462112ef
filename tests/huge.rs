//! Sizes beyond 32 bits.

use topicstream::{FitOptions, Resources};

/// Converts 66 copies of one input, so that only the store is large.
#[test]
#[ignore = "takes several minutes: cargo test --release --test huge -- --ignored"]
fn more_than_2_to_the_32_nonzeros() -> topicstream::Result<()> {
    const CELLS: usize = 1 << 15;
    const FEATURES: usize = 2000;
    const COPIES: usize = 66;
    let folder = tempfile::tempdir().unwrap();
    let [input, store, run] = ["ones.csv", "store", "run"].map(|name| folder.path().join(name));
    let header: String = (0..FEATURES).map(|j| format!(",gene{j}")).collect();
    let rows: String = (0..CELLS).map(|i| format!("\ncell{i}{}", ",1".repeat(FEATURES))).collect();
    std::fs::write(&input, header + &rows).unwrap();
    topicstream::convert(&vec![input; COPIES], &store, &Resources::default())?;

    let nonzeros = topicstream::commands::info(&store, &Resources::default())?.nonzeros;
    assert!(nonzeros == (CELLS * FEATURES * COPIES) as u64 && nonzeros > 1 << 32);
    // Every count is 1 and so is its fitted rate, which gives a log-likelihood of −1 each.
    let fit = topicstream::fit(&store, run, &FitOptions::new(1).schedule("cd:1")?, &Resources::default())?;
    assert!((fit.loglik() / nonzeros as f64 + 1.0).abs() < 1e-6);
    Ok(())
}
