//! The public library interface. These programs must compile and pass in every later release.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use topicstream::commands::{self, CountMatrix, Counts, Input, Output, Recipe};
use topicstream::{Error, ErrorKind, Fit, FitOptions, Precision, Resources, Table};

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

/// Dense lines, handed over one at a time.
#[derive(Debug)]
struct Lines(&'static [&'static [f64]]);

impl commands::Blocks for Lines {
    fn starting_at(&self, first: usize) -> std::io::Result<commands::Block> {
        let mut block = commands::Block::default();
        block.counts = self.0[first].to_vec();
        block.indices = (0..block.counts.len() as u32).collect();
        block.offsets = vec![0, block.counts.len()];
        Ok(block)
    }
}

#[test]
fn blocks_give_the_store_of_the_whole_matrix() -> topicstream::Result<()> {
    let convert = |matrix: CountMatrix| {
        let folder = tempfile::tempdir().unwrap();
        let output = Output::new(folder.path().join("store"));
        commands::convert(&Counts::InMemory(matrix), &output, &Recipe::default(), &Resources::default())
    };
    let by_cell = Lines(&[&[1.0, 0.0, 2.0], &[0.0, 3.0, 4.0]]);
    let by_feature = Lines(&[&[1.0, 0.0], &[0.0, 3.0], &[2.0, 4.0]]);
    let whole = convert(CountMatrix::dense((2, 3), &vec![1, 0, 2, 0, 3, 4]))?;
    assert_eq!(convert(CountMatrix::in_blocks((2, 3), &by_cell))?, whole);
    assert_eq!(convert(CountMatrix::in_blocks_by_feature((2, 3), &by_feature))?, whole);
    let too_wide = convert(CountMatrix::in_blocks((2, 2), &by_cell)).unwrap_err();
    assert!(too_wide.to_string().contains("the block at line 0"), "{too_wide}");
    Ok(())
}

#[test]
fn every_layout_in_memory_gives_the_same_store() -> topicstream::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let by_cell = vec![9_u8, 3, 0, 0, 0, 8];
    let by_feature = vec![9.0_f32, 0.0, 3.0, 0.0, 0.0, 8.0];
    let counts = vec![9_i64, 3, 8];
    let [cell_starts, features, feature_starts, cells] =
        [vec![0, 2, 3], vec![0, 1, 2], vec![0, 1, 2, 3], vec![0_i32, 0, 1]];
    let names = ["x", "y"].map(String::from);
    let matrices = [
        CountMatrix::dense((2, 3), &by_cell),
        CountMatrix::dense_by_feature((2, 3), &by_feature),
        CountMatrix::csr((2, 3), &cell_starts, &features, &counts),
        CountMatrix::csc((2, 3), &feature_starts, &cells, &counts),
    ];
    let convert = |matrix: CountMatrix| {
        let counts = Counts::InMemory(matrix.cell_names(&names));
        commands::convert(
            &counts,
            &Output::replacing(folder.path().join("store")),
            &Recipe::default(),
            &Resources::default(),
        )
    };
    let first = convert(matrices[0])?;
    assert_eq!((first.cells, first.nonzeros, first.total, first.first_cell.as_str()), (2, 3, 20.0, "x"));
    for matrix in matrices {
        assert_eq!(convert(matrix)?, first);
    }
    assert!(matches!(
        convert(CountMatrix::csr((2, 3), &feature_starts, &features, &counts)),
        Err(Error::Input { .. })
    ));
    Ok(())
}

#[test]
fn every_command_is_a_function() -> topicstream::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let reports = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&reports);
    let resources = Resources::default().progress(move |_| _ = counter.fetch_add(1, Ordering::Relaxed));
    let mut simulation = commands::SimulateOptions::default();
    simulation.cells = 60;
    simulation.features = 40;
    simulation.k = 2;
    commands::simulate(&Output::new(at("x.h5")), &simulation, &resources)?;
    let mut input = Input::new(Counts::path(at("x.h5")));
    input.store = Some(at("store"));
    let selection =
        commands::select_k(&input, at("choice"), &commands::SelectKOptions::new([1, 2]), &resources)?;
    assert_eq!(selection.map(|selection| selection.recommended_k), Some(2));
    let fit = commands::fit(&input, &Output::new(at("run")), &FitOptions::new(2), &resources)?;
    let mut more = commands::ResumeOptions::default();
    more.iterations = Some(2);
    assert_eq!(commands::resume(at("run"), &more, &resources)?.iterations(), fit.iterations() + 2);
    assert_eq!(commands::info(at("store"), &resources)?.cells, 60);
    assert_eq!(commands::verify(at("store"), &resources)?, commands::Verified::Store);
    assert_eq!(
        commands::project(at("run"), &input, &Output::new(at("new.csv")), &Default::default(), &resources)?
            .cells,
        60
    );
    assert_eq!(commands::markers(at("run"), &Default::default(), &resources)?.unconverged_features, 0);
    assert!(
        commands::report(at("run"), &Output::new(at("page.html")), &Default::default(), &resources)?
            .figures
            .is_dir()
    );
    assert_eq!(
        commands::export(at("run"), &Output::new(at("tables")), &Default::default(), &resources)?.files.len(),
        4
    );
    assert!(reports.load(Ordering::Relaxed) > 0);

    let error = commands::fit(&input, &Output::new(at("run")), &FitOptions::new(2).seed(5), &resources)
        .err()
        .unwrap();
    assert!(
        matches!(&error, Error::DifferentSettings { differences, .. } if differences[0].option.name == "seed")
    );
    assert!(!error.to_string().contains("--"));
    let error = commands::fit(&input, &Output::new(at("other")), &FitOptions::new(2), &resources.memory(1))
        .err()
        .unwrap();
    assert!(matches!(error, Error::NotEnoughMemory { needed, allowed: 1, .. } if needed > 1));
    Ok(())
}

#[test]
fn findings_are_returned_as_values() -> topicstream::Result<()> {
    use commands::{CompareOptions, ContrastOptions, EnrichOptions};
    let folder = tempfile::tempdir().unwrap();
    let place = |name: &str| folder.path().join(name);
    let row = |cell: usize| {
        let [on, off] = if cell < 2 { [90 + cell, 10] } else { [10, 90 + cell] };
        format!("c{cell},{on},{on},{off},{off},s{cell},{}\n", if cell < 2 { "drug" } else { "control" })
    };
    std::fs::write(
        place("x.csv"),
        "cell,A,B,C,D,sample,arm\n".to_owned() + &(0..4).map(row).collect::<String>(),
    )
    .unwrap();
    std::fs::write(place("sets.gmt"), "first\t\ta\tb\n").unwrap();
    let resources = Resources::default();
    let counts = Counts::path(place("x.csv"));
    assert_eq!(commands::inspect(&counts, &Recipe::default(), &resources)?.annotations, ["sample", "arm"]);
    let run =
        commands::fit(&Input::new(counts), &Output::new(place("run")), &FitOptions::new(2), &resources)?;
    let topics = run.topics()?.values;
    let raised = usize::from(topics[1] > topics[0]);

    let mut options = EnrichOptions::new(place("sets.gmt"));
    options.min_size = 2;
    let sets = commands::enrich(run.folder(), &Output::new(place("sets.tsv")), &options, &resources)?;
    assert!(sets.scores[raised].score > 1.0 && sets.scores[1 - raised].score < -1.0);
    let options = ContrastOptions::new("arm", "sample");
    let contrast = commands::contrast(run.folder(), &Output::new(place("arms.tsv")), &options, &resources)?;
    assert!(contrast.reference == "control" && contrast.effects[raised].effect > 3.0);
    let sources = [run.folder(); 2];
    let comparison =
        commands::compare(&sources, &Output::new(place("same")), &CompareOptions::default(), &resources)?;
    assert_eq!((comparison.groups.len(), comparison.consensus_topics), (2, 2));
    Ok(())
}

#[test]
fn gene_sets_get_topics_after_the_free_ones() -> topicstream::Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let [input, store, run, sets] =
        ["counts.csv", "store", "run", "sets.gmt"].map(|name| folder.path().join(name));
    std::fs::write(&input, "cell,A,B,C,D,E\nx,9,3,0,1,1\ny,0,0,8,1,2\nz,3,1,4,2,1\n").unwrap();
    std::fs::write(&sets, "all\tna\ta\tb\tc\td\te\n").unwrap();
    topicstream::convert(&[&input], &store, &Resources::default())?;
    let mut options = FitOptions::new(2);
    (options.gene_sets, options.gene_set_strength) = (Some(sets), Some(4.0));
    let fit = topicstream::fit(&store, &run, &options, &Resources::default())?;
    let [commands::GuidedTopic { topic, gene_set, supported, .. }] = &fit.guided_topics()[..] else {
        panic!("one set")
    };
    assert_eq!((*topic, gene_set.as_str(), *supported, fit.topic_shares()[2]), (2, "all", false, 0.0));
    assert!(std::fs::read_to_string(fit.file("guided.tsv")?).unwrap().contains("too few genes"));
    Ok(())
}
