"""Weights change which fit is best, and leave every result on the scale of the real counts."""

import itertools
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import (
    STOPPED,
    bits,
    counts,
    noisy_kinds,
    poisson_loglik,
    progress,
    read_store,
    refused,
    run,
    summary,
    table,
    write_10x,
)
from scipy.special import gammaln

BATCHES = "--batch lane --cell-table lanes.csv"


def write_tables(store):
    """Uneven weights, and two batches."""
    features, cells = table(store, "features").index, table(store, "cells").index
    weights = pd.Series(np.random.default_rng(0).choice([0.125, 0.5, 2], len(features)), features, name="weight")
    weights.to_csv("weights.csv")
    pd.Series(np.arange(len(cells)) % 2, cells, name="lane").to_csv("lanes.csv")
    return weights


def rates_of(folder):
    rates = table(folder, "H").to_numpy() @ table(folder, "W").to_numpy().T
    if Path(folder, "batches.parquet").exists():
        rates *= table(folder, "multipliers")[table(folder, "batches").batch].to_numpy().T
    return rates


def stored_counts(store):
    return read_store(store).to_numpy()


@pytest.mark.parametrize(
    ("store", "flags"),
    [
        ("small", ""),
        ("small", BATCHES),
        ("small", "--schedule em:3,cd+ex:5 --precision f64"),
        ("tall", "--max-iterations 4"),
        ("tall", f"--schedule em:1,cd+ex:3 {BATCHES}"),
    ],
)
def test_the_results_are_those_of_the_real_counts(store, flags, request):
    store = request.getfixturevalue(store)
    weights = write_tables(store)
    run("fit", store, "-k 3 -o run --weights weights.csv", flags)
    x, rates, found = stored_counts(store), rates_of("run"), summary("run")
    assert table("run", "weights").weight.equals(weights.rename_axis("feature"))
    assert found["loglik"] == pytest.approx(poisson_loglik(x, rates).sum(), rel=1e-6)
    multinomial = poisson_loglik(x, rates).sum() - poisson_loglik(x.sum(1), rates.sum(1)).sum()
    assert found["loglik_multinom"] == pytest.approx(multinomial, rel=1e-6)
    assert found["deviance"] == pytest.approx(2 * (poisson_loglik(x, x).sum() - found["loglik"]), rel=1e-6)
    parts = table("run", "H") * table("run", "W").sum()
    assert np.allclose(table("run", "L"), parts.div(parts.sum(axis=1), axis=0), atol=1e-6)
    assert np.allclose(table("run", "F"), table("run", "W") / table("run", "W").sum())
    assert np.allclose(found["topic_shares"], parts.sum() / parts.sum().sum())
    assert progress("run").objective.iloc[-1] == found["objective"]
    if BATCHES not in flags:
        losses = poisson_loglik(x, x) - poisson_loglik(x, rates)
        assert found["objective"] == pytest.approx(losses.sum(0) @ weights, rel=1e-5)


@pytest.mark.parametrize("pseudocount", [0, 0.5])
def test_the_fit_is_a_stationary_point_of_the_weighted_loss(small, pseudocount):
    """A feature's weight cancels from its own row of W, so a prior adds as many counts there as without weights."""
    weights = write_tables(small).to_numpy()
    prior = f"--prior-shape {1 + pseudocount}" if pseudocount else ""
    run("fit", small, "-k 4 -o run --weights weights.csv --precision f64 --kkt-tolerance 1e-3", prior)
    h, w = table("run", "H").to_numpy(), table("run", "W").to_numpy()
    excess = stored_counts(small) / rates_of("run") - 1
    assert np.abs(h * (excess * weights @ w)).max() < 0.01 and np.abs(h * (excess @ w)).max() > 1
    assert np.abs(w * (excess.T @ h) + pseudocount - w * bool(pseudocount)).max() < 0.02


def test_weights_of_one_give_the_plain_fit_and_only_ratios_matter(small):
    weights = write_tables(small)
    (weights * 0 + 1).to_csv("ones.csv")
    (weights * 1e-9).to_csv("tiny.csv")
    # Rounding can send the search another way, so the fits are taken to their very end.
    run("fit", small, "-k 4 -o plain --tolerance 1e-3")
    for name in ["ones", "tiny", "weights"]:
        run("fit", small, f"-k 4 -o {name} --weights {name}.csv --tolerance 1e-3")
    assert "objective" not in progress("plain") and not Path("plain/weights.parquet").exists()
    assert np.allclose(table("ones", "L"), table("plain", "L"), atol=1e-3)
    assert np.abs(table("tiny", "L") - table("weights", "L")).mean().max() < 1e-3


def test_the_weight_of_a_feature_without_counts_changes_nothing():
    x = counts().assign(empty=0)
    write_10x("x.h5", x)
    weights = pd.Series(np.linspace(0.1, 1, 21), x.columns)
    for name, scale, of_empty in [("usual", 1, 1), ("large", 1, 1e12), ("extreme", 1e-30, 1e17)]:
        (weights * scale).mask(x.sum() == 0, of_empty).to_csv(f"{name}.csv")
        run(f"fit x.h5 -k 2 -o {name} --weights {name}.csv --tolerance 1e-4")
        assert np.allclose(table(name, "L"), table("usual", "L"), atol=0.01)
    weights.mask(weights == 0.1, 1e-9).to_csv("wide.csv")
    assert "1 weights are below a millionth" in run("fit x.h5 -k 2 -o wide --weights wide.csv").stderr


def test_the_balanced_weights_of_deep_counts_repeat_their_fit():
    run("simulate -o x.h5 --cells 40 --features 500 -k 3 --depth 3e7")
    run("fit x.h5 -k 3 -o run --weights balanced")
    run("fit x.h5 -k 3 -o again --weights run/weights.parquet")
    assert bits("again") == bits("run")


def test_empty_barcodes_leave_the_weights_and_nearly_empty_ones_are_named():
    x = noisy_kinds().X
    droplets = {"none": x[:0], "empty": sp.csr_matrix((4000, 204), dtype=int), "raw": sp.vstack([sp.eye(204)] * 20)}
    for name, more in droplets.items():
        ad.AnnData(sp.vstack([x, more], format="csr")).write_h5ad(f"{name}.h5ad")
        said = run(f"fit {name}.h5ad -k 2 -o {name} --weights balanced --schedule em:1").stderr
        assert ("--min-counts" in said) == (name == "raw")
    assert np.allclose(table("empty", "weights"), table("none", "weights"), rtol=0.01)


def test_balanced_weights_are_a_result_that_gives_the_same_fit(small):
    run("fit", small, "-k 4 -o run --weights balanced")
    run("fit", small, "-k 3 -o other --weights balanced --seed 2 --threads 1")
    run("fit", small, "-k 4 -o again --weights run/weights.parquet")
    assert bits("again") == bits("run") and table("other", "weights").equals(table("run", "weights"))
    assert np.diff(summary("run")["topic_shares"]).max() < 0.02
    refused("fit", small, "-k 4 -o run", naming=["weights was balanced, now not given"])
    run("fit", small, "-k 4 -o run --force")
    assert not Path("run/weights.parquet").exists()


def test_balanced_weights_find_what_abundant_noise_hides():
    data = noisy_kinds()
    data.write_h5ad("x.h5ad")
    said = [run("fit x.h5ad -k 5 -o", *words).stderr for words in [["plain"], ["run --weights balanced"]]]
    found = [np.corrcoef(data.obsm["truth"].T, table(name, "L").T)[:5, 5:].max(1) for name in ["plain", "run"]]
    assert found[0].min() < 0.5 and found[1].min() > 0.8
    assert "--weights balanced" in said[0] and "loud" in said[0] and "warning" not in said[1]


def test_markers_of_a_rare_kind_are_raised_and_rare_noise_is_not():
    rng = np.random.default_rng(0)
    rates = np.full((2000, 400), 0.3)
    rates[:, :60] = 0.003
    rates[:40, :30] = 1.5
    x = rng.poisson(rates)
    # These are as rare and as uneven as the markers, but each has cells of its own.
    x[:, 30:60] += rng.poisson(1.5, (2000, 30)) * (rng.random((2000, 30)) < 0.02)
    ad.AnnData(sp.csr_matrix(x)).write_h5ad("x.h5ad")
    run("fit x.h5ad -k 2 -o run --weights balanced")
    weights = table("run", "weights").weight.to_numpy()
    assert weights[:30].min() > 8 and np.median(weights[30:60]) < 1
    assert np.allclose(weights[60:], np.exp(-np.log1p(0.8 * x[:, 60:]).mean(0)), rtol=0.01)
    # If those cells are a batch, their markers are its effect.
    pd.Series(np.arange(2000) < 40, table("run", "cells").index, name="lane").to_csv("lanes.csv")
    run("fit x.h5ad -k 2 -o batches --weights balanced", BATCHES)
    assert table("batches", "weights").weight.max() < 2


def test_a_feature_with_no_weight_shapes_nothing_and_keeps_its_frequencies(small):
    x = read_store(small)
    weights = pd.Series(np.arange(x.shape[1]) % 2 == 1, x.columns)
    weights.to_csv("half.csv")
    x.loc[:, weights > 0].to_csv("kept.csv")
    run("fit", small, "-k 4 -o run --weights half.csv --precision f64 --tolerance 1e-6")
    run("fit kept.csv -k 4 -o kept --precision f64 --tolerance 1e-6")
    assert np.allclose(rates_of("run")[:, weights > 0], rates_of("kept"), rtol=0.02, atol=0.02)
    assert np.allclose(rates_of("run").sum(0), x.sum(), rtol=0.02, atol=0.1)
    # The overlap that matters is that of the features with weights.
    x.loc[:, ~weights].to_csv("others.csv")
    said = [run(f"project run {name}.csv").stderr for name in ["kept", "others"]]
    assert "overlap is small" not in said[0] and "overlap is small" in said[1]


def test_given_topics_are_on_the_scale_of_the_counts(small):
    write_tables(small)
    run("fit", small, "-k 4 -o run --weights weights.csv")
    starts = ["--init-w run/F.parquet", "--init-w run/F.parquet --init-h run/L.parquet", "--init-h run/H.parquet"]
    for number, flags in enumerate(["--fixed-topics run/F.parquet", *starts]):
        run("fit", small, "-k 4 --weights weights.csv -o", number, flags)
        assert summary(str(number))["objective"] == pytest.approx(summary("run")["objective"], abs=1)
    assert np.allclose(table("0", "F"), table("run", "F"), rtol=1e-4, atol=1e-12)
    assert progress("2").objective[0] == pytest.approx(summary("run")["objective"], rel=2e-3)


@pytest.mark.parametrize(("store", "flags"), [("small", BATCHES), ("tall", "--max-iterations 3")])
def test_stops_inside_passes_give_the_same_bits(store, flags, request):
    store = request.getfixturevalue(store)
    write_tables(store)
    words = ["fit", store, "-k 3 --weights balanced", flags, "-o"]
    run(*words, "whole")
    run(*words, "run --max-time 0", code=STOPPED)
    for stops in itertools.count():
        if run("resume run --max-time 0 --threads", 1 + stops % 3, code=None).returncode == 0 or stops == 150:
            break
    run("export run -o so-far.h5ad")
    run(*words, "run")
    assert stops > 10 and bits("run") == bits("whole")


@pytest.mark.parametrize("flags", ["", f"{BATCHES} --batch-mixing 0"])
def test_projecting_the_fitted_cells_gives_them_back(small, flags):
    write_tables(small)
    run("fit", small, "-k 4 -o run --weights weights.csv --tolerance 1e-3", flags)
    run("project run", small, "-o cells.parquet", BATCHES if flags else "")
    cells, x, rates = pd.read_parquet("cells.parquet").set_index("cell"), stored_counts(small), rates_of("run")
    assert np.abs(cells.iloc[:, :4] - table("run", "L")).mean().max() < 1e-3
    assert np.allclose(cells.loglik, poisson_loglik(x, rates).sum(1), atol=0.5) and np.allclose(cells.counts, x.sum(1))
    shares = rates / rates.sum(1, keepdims=True)
    multinomial = gammaln(x.sum(1) + 1) + (x * np.log(shares) - gammaln(x + 1)).sum(1)
    assert np.allclose(cells.loglik_multinom, multinomial, atol=0.5)


@pytest.mark.parametrize("flags", ["", f"{BATCHES} --batch-mixing 0"])
def test_select_k_scores_with_the_weights(small, flags):
    weights = write_tables(small)
    (weights * 0 + 0.5).to_csv("halves.csv")
    scores = {}
    for name in ["plain", "halves", "weights"]:
        given = "" if name == "plain" else f"--weights {name}.csv"
        assert "recommended K: 4" in run("select-k", small, "-k 3:5 --restarts 1 -o", name, given, flags).stdout
        scores[name] = pd.read_csv(f"{name}/select-k.tsv", sep="\t").iloc[1]
    assert scores["halves"].heldout_loglik == pytest.approx(scores["plain"].heldout_loglik / 2, rel=1e-3)
    assert scores["halves"].train_loglik == pytest.approx(scores["plain"].train_loglik, rel=1e-4)
    refused("select-k", small, "-k 3:5 -o plain --weights balanced", flags, naming=["weights was not given"])


def test_tables_of_weights_are_read_as_people_write_them(small):
    weights = write_tables(small)
    weights[::-1].rename(None).rename_axis(None).to_csv("series.csv")
    weights[::-1].to_csv("headerless.tsv", sep="\t", header=False)
    weights.to_csv("column.txt", index=False, header=False)
    weights.to_frame("Weight").assign(note="a").reset_index().iloc[:, [1, 2, 0]].to_parquet("wide.parquet")
    for name in ["series.csv", "headerless.tsv", "column.txt", "wide.parquet"]:
        run("fit", small, "-k 2 -o run --force --schedule em:1 --weights", name)
        assert list(table("run", "weights").weight) == list(weights), name

    broken = {
        "short": (weights[1:], ["names only 299 of the 300", weights.index[0]]),
        "negative": (-weights, [weights.index[0], "not negative"]),
        "missing": (weights.where(weights < 2), ["is missing"]),
        "zeros": (weights * 0, ["weight of 0"]),
        "twice": (pd.concat([weights, weights[:1] * 3]), [weights.index[0], "two different weights"]),
        "columns": (weights.to_frame("a").assign(b=1), ["none is called weight"]),
    }
    for name, (values, naming) in broken.items():
        values.to_csv(f"{name}.csv")
        refused("fit", small, "-k 2 -o other --weights", f"{name}.csv", naming=[f"{name}.csv", *naming])
    refused("fit", small, "-k 2 -o other --weights balance", naming=["balance", "balanced"])
