//! The speed of whole iterations and of their passes, read from a store.
//!
//! `cargo bench --bench iteration -- STORE -k 6 --reference`

use std::path::PathBuf;
use std::process::Command;

use clap::Parser;
use topicstream::Resources;
use topicstream::testing::{Timing, Trial, grain, time_reference};
use topicstream_store::store::Store;

#[derive(Parser)]
struct Options {
    store: Option<PathBuf>,
    #[arg(short, value_delimiter = ',', default_value = "10")]
    k: Vec<usize>,
    #[arg(long, value_delimiter = ',', default_value = "2")]
    threads: Vec<usize>,
    /// Iterations of `cd+ex` to time
    #[arg(long, default_value_t = 15)]
    scheduled: usize,
    /// Iterations of the default route to time after those
    #[arg(long, default_value_t = 15)]
    tuned: usize,
    /// Also time the scalar reference, and the pass that measures the KKT residual
    #[arg(long)]
    reference: bool,
    /// Evict the store from the page cache before every pass (needs GNU dd)
    #[arg(long)]
    evict: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn median(timings: &[Timing], part: fn(&Timing) -> f64) -> f64 {
    let mut seconds: Vec<f64> = timings.iter().map(part).collect();
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}

fn main() -> topicstream::Result<()> {
    let options = Options::parse();
    let Some(store) = &options.store else {
        eprintln!("skipped: name a store, as in `cargo bench --bench iteration -- STORE -k 6`");
        return Ok(());
    };
    let opened = Store::open(store, &topicstream_store::Memory::unlimited())?;
    let millions = opened.matrix.totals.nonzeros as f64 / 1e6;
    let [rows, columns] = grain(&opened);
    println!("the largest job is 1/{rows:.0} of the row pass and 1/{columns:.0} of the column pass");
    let evict = || {
        for name in ["rows.chunks", "columns.chunks"].iter().filter(|_| options.evict) {
            let file = format!("if={}", store.join(name).display());
            let status = Command::new("dd").args([&file, "iflag=nocache", "count=0", "status=none"]).status();
            assert!(status.is_ok_and(|status| status.success()), "dd could not evict the store");
        }
    };
    for (&k, &threads) in
        options.k.iter().flat_map(|k| options.threads.iter().map(move |threads| (k, threads)))
    {
        let resources = Resources::default().threads(threads);
        let trial = Trial { k, scheduled: options.scheduled, tuned: options.tuned, audit: options.reference };
        let timings = trial.time(store, &resources, evict)?;
        let reference = options.reference.then(|| time_reference(store, k, &resources)).transpose()?;
        let (scheduled, tuned) = timings.split_at(options.scheduled);
        for (method, timings) in
            [("cd+ex", scheduled), ("default", tuned)].into_iter().filter(|m| !m.1.is_empty())
        {
            let whole = median(timings, |t| t.rows + t.columns);
            print!(
                "K={k} threads={threads} {method}: {whole:.3} s, {:.1} million nonzeros/s, {:.2} ns per nonzero and topic, columns/rows {:.2}",
                millions / whole,
                1e3 * whole / millions / k as f64,
                median(timings, |t| t.columns / t.rows),
            );
            print!(", {:.1} ns of processor time per nonzero", 1e3 * whole * threads as f64 / millions);
            if let Some(reference) = reference {
                let audited = millions / (whole + median(timings, |t| t.audit));
                print!(
                    ", {:.1} times the scalar reference, {audited:.1} million/s with the KKT pass",
                    reference / whole
                );
            }
            println!();
        }
    }
    Ok(())
}
