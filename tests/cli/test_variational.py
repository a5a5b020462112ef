"""Variational fits: their objective, their priors, their intervals and their peaks."""

import itertools
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import STOPPED, bits, counts, progress, refused, run, summary, table, write_10x
from scipy.optimize import linear_sum_assignment
from scipy.special import betainc, logsumexp, xlogy

BATCHES = "--batch lane"


def draw(cells=800, features=300, k=4, alpha=0.2, depth=100, shared=0.0, seed=0):
    """Counts from Dirichlet proportions of topics that have the share `shared` in common. They go to x.h5ad."""
    rng = np.random.default_rng(seed)
    overall = rng.dirichlet(np.full(features, 0.7))[:, None]
    topics = rng.gamma(0.2, size=(features, k)) * overall
    topics = shared * overall + (1 - shared) * topics / topics.sum(0)
    truth = rng.dirichlet(np.full(k, alpha), cells)
    x = rng.poisson(depth * truth @ topics.T)
    obs = pd.DataFrame({"lane": np.arange(cells) % 2}, [f"cell{i}" for i in range(cells)])
    var = pd.DataFrame(index=[f"chr{j % 3}:{100 * j}-{100 * j + 50}" for j in range(features)])
    ad.AnnData(sp.csr_matrix(x), obs, var).write_h5ad("x.h5ad")
    return x, truth, pd.DataFrame(topics, var.index, [f"k{topic + 1}" for topic in range(k)])


def in_order_of(truth, found):
    k = truth.shape[1]
    return linear_sum_assignment(-np.corrcoef(truth.T, np.asarray(found).T)[:k, k:])[1]


def objective(x, h, w, alpha, beta, weights):
    """The formula of docs/variational.md, on dense arrays."""

    def remainder(s):
        return np.log((s + 1 / 6) / s**2) / 2

    def of_entries(means, evidence, shapes, expected):
        ratios = means / expected
        return shapes * (ratios - 1 - np.log(ratios)) + remainder(shapes) - remainder(shapes + evidence)

    rates = h @ w.T
    squares = x[:, :, None] * (h[:, None, :] * w[None, :, :] / rates[:, :, None]) ** 2
    totals, frequencies = x @ weights, x.sum(0) + 0.5
    shapes = beta * np.sqrt(frequencies / frequencies.mean())[:, None]
    expected = np.maximum(totals, 1e-3)[:, None] * alpha / alpha.sum()
    return (
        ((xlogy(x, x / rates) - x + rates) @ weights).sum()
        + of_entries(h, (squares * weights[:, None]).sum(1), alpha, expected).sum()
        + (weights @ of_entries(w, squares.sum(0), shapes, (frequencies / (frequencies @ weights))[:, None])).sum()
        + (remainder(alpha.sum() + totals) - remainder(alpha.sum())).sum()
    )


@pytest.mark.parametrize("has_weights", [False, True])
def test_the_fit_is_a_minimum_of_the_documented_objective(has_weights):
    x, _, topics = draw(cells=150, features=60, k=3, depth=40)
    weights = np.linspace(0.25, 2, 60, dtype="f4").astype(float) if has_weights else np.ones(60)
    pd.Series(weights, topics.index, name="weight").to_csv("weights.csv")
    run("fit x.h5ad -k 3 -o run --variational --precision f64 --tolerance 1e-9", "--weights weights.csv" * has_weights)
    if has_weights:
        scaled, weights = (
            weights * (x @ weights).sum() / (x @ weights**2).sum(),
            table("run", "weights")["weight"].values,
        )
        assert np.allclose(weights, scaled)
    h, w, priors = table("run", "H").to_numpy(), table("run", "W").to_numpy(), summary("run")["priors"]
    alpha, beta = np.array(priors["alpha"]), priors["beta"]
    least = objective(x, h, w, alpha, beta, weights)
    history = progress("run")
    assert history.objective.is_monotonic_decreasing and history.kkt.iloc[-1] < 1e-2
    assert least == pytest.approx(history.objective.iloc[-1], abs=1e-4) == summary("run")["objective"]
    rng = np.random.default_rng(1)
    for sign, (of_h, of_w) in itertools.product(
        [-1, 1], [(rng.normal(size=h.shape), 0), (0, rng.normal(size=w.shape))]
    ):
        assert objective(x, h * (1 + sign * 1e-3 * of_h), w * (1 + sign * 1e-3 * of_w), alpha, beta, weights) > least
    assert all(objective(x, h, w, alpha, beta * factor, weights) > least for factor in [0.98, 1.02])


@pytest.mark.parametrize("depth", [20, 500])
def test_the_objective_and_the_means_are_near_those_of_exact_integrals(depth):
    """With two known topics, each cell's marginal likelihood under LDA is an integral over one proportion."""
    x, _, topics = draw(cells=400, k=2, depth=depth)
    topics.to_csv("topics.csv")
    run("fit x.h5ad -k 2 -o run --variational --fixed-topics topics.csv --tolerance 1e-3")
    edges = 1 / (1 + np.exp(-np.linspace(-20, 20, 2001)))
    shares = (edges[1:] + edges[:-1]) / 2
    masses = np.diff(betainc(*summary("run")["priors"]["alpha"], [0, *edges[1:-1], 1]))
    joint = x @ np.log(topics.to_numpy() @ [shares, 1 - shares] + 1e-300) + np.log(masses)
    exact = xlogy(x, x / x.sum(1, keepdims=True)).sum() - logsumexp(joint, axis=1).sum()
    means = np.exp(joint - logsumexp(joint, axis=1, keepdims=True)) @ shares
    assert abs(summary("run")["objective"] - exact) / len(x) < 0.1
    assert np.abs(table("run", "L").k1 - means).mean() < 0.01


@pytest.mark.parametrize("alpha", [0.1, 1.0])
def test_the_strength_of_the_cells_prior_is_learned(alpha):
    draw(alpha=alpha, depth=1000)
    run("fit x.h5ad -k 4 -o run --variational")
    assert np.mean(summary("run")["priors"]["alpha"]) == pytest.approx(alpha, rel=0.3)


def test_sparse_counts_are_overfitted_only_by_a_plain_fit_which_says_so():
    _, truth, topics = draw(features=2000, depth=30, shared=0.3)
    said = [run("fit x.h5ad -k 4 -o", words).stderr for words in ["plain", "run --variational"]]
    assert "too sparse for 4 topics" in said[0] and "--variational" in said[0] and "too sparse" not in said[1]
    true = truth @ topics.to_numpy().T

    def gain(folder):
        predicted = 0.99 * table(folder, "L").to_numpy() @ table(folder, "F").to_numpy().T + 0.01 * true.mean(0)
        return xlogy(true, predicted / true.mean(0)).sum(1).mean()

    assert gain("run") > max(gain("plain"), 0) + 0.03
    draw(depth=1000)
    assert "too sparse" not in run("fit x.h5ad -k 4 -o deep").stderr


def bounds(frame):
    return (frame.filter(like=end).to_numpy() for end in ["_lower", "_upper"])


@pytest.mark.parametrize(
    ("depth", "alpha", "shared"), [(20, 0.1, 0), (20, 0.5, 0), (100, 0.2, 0.5), (500, 0.5, 0.3), (5000, 0.1, 0.6)]
)
def test_intervals_cover_the_true_proportions(depth, alpha, shared):
    _, truth, _ = draw(cells=1500, depth=depth, alpha=alpha, shared=shared, seed=3)
    run("fit x.h5ad -k 4 -o run --variational")
    run("intervals run")
    lower, upper = bounds(pd.read_csv("run/intervals.tsv", sep="\t", float_precision="round_trip"))
    found = table("run", "L").to_numpy()
    assert (0 <= lower).all() and (lower <= found).all() and (found <= upper).all() and (upper <= 1).all()
    order = in_order_of(truth, found)
    assert 0.85 < ((lower[:, order] <= truth) & (truth <= upper[:, order])).mean() < 0.95


@pytest.mark.parametrize("flags", ["", "--weights balanced", f"{BATCHES} --weights balanced"])
def test_projections_and_exports_have_the_fit_s_means_and_intervals(flags):
    draw(depth=300)
    run("fit x.h5ad -k 4 -o run --variational", flags)
    run("intervals run --level 0.8 -o own.parquet")
    run("intervals run --level 0.99 -o wide.parquet --threads 1")
    run("project run x.h5ad --intervals 0.8 --novelty -o cells.parquet", BATCHES * (BATCHES in flags))
    run("export run --intervals 0.8 -o fit.h5ad")
    run("export run --intervals 0.8 -o tables")
    own, projected, exported = table(".", "own"), table(".", "cells"), ad.read_h5ad("fit.h5ad")
    assert np.abs(projected.iloc[:, :4] - table("run", "L")).mean().max() < 2e-3
    assert np.abs(projected[own.columns] - own).mean().max() < 2e-3
    assert pd.read_csv("tables/intervals.csv", index_col=0, float_precision="round_trip").equals(own)
    (lower, upper), (lowest, highest) = bounds(own), bounds(table(".", "wide"))
    assert np.array_equal(exported.obsm["topic_lower"], lower) and np.array_equal(exported.obsm["topic_upper"], upper)
    assert (lowest <= lower).all() and (highest > upper).mean() > 0.9


def test_what_cannot_be_done_is_refused():
    write_10x("x.h5", counts())
    run("fit x.h5 -k 2 -o plain")
    run("fit x.h5 -k 2 -o run --variational")
    for words in ["intervals plain", "export plain -o out.h5ad --intervals 0.9", "project plain x.h5 --intervals 0.9"]:
        refused(words, naming=["plain", "--variational"])
    refused("project run/F.parquet x.h5 -o out.tsv --intervals 0.9", naming=["F.parquet", "variational run"])
    refused("export run -o out.csv --intervals 0.9", naming=["--intervals applies only"])
    refused("export run -o out --top-peaks 9", naming=["--top-peaks applies only"])
    refused("export run -o out --format bed", naming=["run", "chr1:100-200"])
    refused("fit x.h5 -k 2 -o run", naming=["variational was given"])
    for words in ["intervals run --level 90", "fit x.h5 -k 2 -o other --variational --schedule em:1"]:
        assert run(words, code=None).returncode in (1, 2)
    assert not list(Path().glob("out.*")) and not Path("plain/intervals.tsv").exists() and not Path("other").exists()


@pytest.mark.parametrize(("k", "flags"), [(1, ""), (3, "--init random"), (25, ""), (3, "--precision f64")])
def test_empty_lines_and_odd_numbers_of_topics(k, flags):
    x = counts().assign(empty=0)
    x.iloc[0] = 0
    write_10x("x.h5", x)
    run("fit x.h5 -o run --variational -k", k, flags)
    run("intervals run -o bounds.parquet")
    run("project run x.h5 -o cells.parquet --intervals 0.9")
    assert summary("run")["converged"] and np.allclose(table("run", "L").sum(axis=1), 1)
    assert (table("run", "F") > 0).all(axis=None) and np.isfinite(table(".", "cells")).all(axis=None)
    assert list(table(".", "bounds").iloc[0, :2]) == [k == 1, 1]


@pytest.mark.parametrize(("store", "flags"), [("small", "--weights balanced"), ("tall", "--max-iterations 4")])
def test_stops_inside_passes_give_the_same_bits(store, flags, request):
    store = request.getfixturevalue(store)
    cells = table(store, "cells").index
    pd.Series(np.arange(len(cells)) % 2, cells, name="lane").to_csv("lanes.csv")
    words = ["fit", store, "-k 3 --variational --cell-table lanes.csv", BATCHES, flags, "-o"]
    run(*words, "whole")
    run(*words, "run --max-time 0", code=STOPPED)
    for stops in itertools.count():
        if run("resume run --max-time 0 --threads", 1 + stops % 3, code=None).returncode == 0 or stops == 150:
            break
    run("export run -o so-far.h5ad")
    run(*words, "run")
    assert stops > 10 and bits("run") == bits("whole") and summary("run")["priors"] == summary("whole")["priors"]


@pytest.mark.parametrize("kernel", ["portable", "avx2"])
def test_other_kernels_find_the_same_fit(small, kernel):
    words = ["fit", small, "-k 4 --variational --tolerance 0.01 -o"]
    run(*words, "best")
    if run(*words, "run", env={"TOPICSTREAM_KERNEL": kernel}, code=None).returncode:
        pytest.skip("this processor lacks those kernels")
    assert summary("run")["objective"] == pytest.approx(summary("best")["objective"], abs=1)
    assert np.allclose(table("run", "L"), table("best", "L"), atol=0.02)


def test_each_topic_s_top_peaks_are_written_as_bed():
    _, _, truth = draw(depth=1000)
    data = ad.read_h5ad("x.h5ad")
    data.var_names = ["ACTB", *data.var_names[1:]]
    data.write_h5ad("x.h5ad")
    run("fit x.h5ad -k 4 -o run --variational")
    assert "1 of the 300 features" in run("export run -o peaks --format bed --top-peaks 10").stderr
    order = in_order_of(truth.to_numpy(), table("run", "F"))
    for true, found in zip(truth, order, strict=True):
        peaks = pd.read_csv(f"peaks/k{found + 1}.bed", sep="\t", names=["chromosome", "start", "end", "name", "score"])
        assert list(peaks.name) == [f"{own.chromosome}:{own.start}-{own.end}" for own in peaks.itertuples()]
        assert len(peaks) == 10 and peaks.score[0] == 1000 and peaks.score.is_monotonic_decreasing
        assert (truth[true] > 1.2 * truth.mean(axis=1))[peaks.name].all()
    refused("export run -o peaks --format bed", naming=["k1.bed", "--force"])
    assert "--format" in run("export run -o top.bed").stderr
