"""Fits of more than 32 topics, whose optima are divided and pooled on real cells instead of racing."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import STOPPED, bits, counts, run, summary, table, write_10x
from scipy.optimize import linear_sum_assignment

K = 34


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    run("simulate -o counts.h5 --truth truth --cells 700 --features 400 --depth 4000 -k", K, cwd=folder)
    run("convert counts.h5 -o store", cwd=folder)
    return folder / "store"


def test_all_planted_topics_are_found_and_rated_as_stable(store):
    run("fit", store, "-o run -k", K)
    correlations = np.corrcoef(table("run", "L").T, table(store.parent / "truth", "L").T)[:K, K:]
    assert correlations[linear_sum_assignment(-correlations)].min() > 0.95
    assert min(summary("run")["topic_stability"]) > 0.9


def test_stops_anywhere_in_the_search_give_the_same_bits_under_all_terms_and_can_be_exported(store):
    truth = store.parent / "truth"
    cells = table(truth, "L").index
    pd.DataFrame({"donor": np.arange(len(cells)) % 3}, index=cells).to_csv("cells.csv")
    shapes = 1.01 + table(truth, "F")
    shapes.to_csv("shape.csv")
    flags = "--batch donor --cell-table cells.csv --prior-shape shape.csv --fix k3,k9 --max-iterations 3 --fixed-topics"
    words = ["fit", store, "-k", K, flags, truth / "F.parquet", "-o"]
    said = run(*words, "whole --threads 1 --verbose").stderr
    assert "pool those topics" in said
    # Most of these attempts end within a pass, and the longer ones cross the steps between passes.
    for attempt in itertools.count():
        limit = f"--max-time {attempt / 100} --threads {1 + attempt % 3}"
        done = run(*words, "run", limit, code=None)
        if done.returncode != STOPPED:
            assert done.returncode == 0, done.stderr
            break
        if attempt % 4 == 3:
            run("export run -o L.tsv --force")
            assert len(Path("L.tsv").read_text().partition("\n")[0].split("\t")) == 1 + K
    assert attempt > 3 and bits("run") == bits("whole")
    assert summary("run")["topic_stability"] == summary("whole")["topic_stability"]
    assert np.allclose(table("run", "F").iloc[:, :2], table(truth, "F")[["k3", "k9"]], rtol=1e-4, atol=1e-9)


def test_a_rare_kind_of_cell_in_a_subsampled_fit_gets_its_own_topic():
    """Forty of 20,000 cells have a program of their own, and the pilot has about eight of them."""
    rng = np.random.default_rng(0)
    topics = rng.dirichlet([0.3] * 100, 6)
    shares = np.c_[rng.dirichlet([0.3] * 5, 20_000), np.zeros(20_000)]
    rare = rng.choice(20_000, 40, replace=False)
    shares[rare] = 0.3 * shares[rare] + [0, 0, 0, 0, 0, 0.7]
    write_10x("x.h5", counts(20_000, 100) * 0 + rng.poisson(300 * shares @ topics))
    for seed in (1, 2, 3):
        assert "a pilot of" in run("fit x.h5 -k 6 --verbose --seed", seed, "-o", f"run{seed}").stderr
        assert np.corrcoef(table(f"run{seed}", "L").k6, shares[:, 5])[0, 1] > 0.9
