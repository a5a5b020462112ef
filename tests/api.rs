//! The public library interface. These programs must compile and pass in every later release.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use topicstream::{ErrorKind, Fit, FitOptions, Precision, Resources, Table};

#[test]
fn convert_fit_stop_and_resume() -> topicstream::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let [input, store, run] = ["counts.csv", "store", "run"].map(|name| folder.path().join(name));
    std::fs::write(&input, "cell,A,B,C\nx,9,3,0\ny,0,0,8\nz,3,1,4\n").unwrap();
    let resources = Resources::default().threads(2).memory(1 << 30).checkpoint_every(Duration::from_secs(1));
    topicstream::convert(&[&input], &store, &resources)?;

    let options = FitOptions::new(2).seed(3).precision(Precision::F64).schedule("em:5,cd+ex:60")?;
    let stop = Arc::new(AtomicBool::new(true));
    for stopping in [resources.clone().stop_flag(stop), resources.clone().max_time(Duration::ZERO)] {
        assert_eq!(
            topicstream::fit(&store, &run, &options, &stopping).err().map(|e| e.kind()),
            Some(ErrorKind::Stopped)
        );
    }
    let fit = topicstream::resume(&run, &resources)?;
    assert!(fit.converged());
    assert_eq!(Fit::open(&run)?.loglik(), fit.loglik());

    let Table { names, k, values, .. } = fit.proportions()?;
    assert_eq!((names, k), (["x", "y", "z"].map(String::from).to_vec(), 2));
    assert!((values[4] - 0.5).abs() < 1e-6 && (values[0] - values[2]).abs() > 0.999, "{values:?}");
    assert_eq!(fit.topics()?.names, ["A", "B", "C"]);

    let error = topicstream::fit(&store, &run, &FitOptions::new(3), &resources).err().unwrap();
    assert_eq!((error.kind(), error.path()), (ErrorKind::Invalid, Some(run.as_path())));
    Ok(())
}
