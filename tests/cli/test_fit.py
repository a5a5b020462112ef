"""Fits give the right answers."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import bits, counts, poisson_loglik, progress, read_store, refused, run, summary, table, write_10x
from scipy.special import gammaln


def factors(folder):
    return table(folder, "H").to_numpy(), table(folder, "W").to_numpy()


def kkt(x, h, w):
    residual = 1 - x / (h @ w.T + 1e-15)
    return max(np.abs(h * (residual @ w)).max(), np.abs(w * (residual.T @ h)).max())


@pytest.mark.parametrize("store", ["small", "tall"])
@pytest.mark.parametrize("how", ["--schedule em:3,cd:2,em+ex:2,cd+ex:4", "--max-iterations 4"])
def test_reported_figures_are_those_of_the_written_factors(store, how, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-k 3 -o run --precision f64", how)
    x, (h, w), found = read_store(store).to_numpy(), factors("run"), summary("run")
    loglik = poisson_loglik(x, h @ w.T + 1e-15).sum()
    shares = table("run", "L").to_numpy() @ table("run", "F").to_numpy().T
    multinomial = gammaln(x.sum(1) + 1).sum() - gammaln(x + 1).sum() + (x * np.log(shares)).sum()
    assert found["loglik"] == pytest.approx(loglik, rel=1e-9)
    assert found["loglik_multinom"] == pytest.approx(multinomial, rel=1e-9)
    assert found["deviance"] == pytest.approx(2 * (poisson_loglik(x, x).sum() - loglik), rel=1e-9)
    assert found["kkt"] == pytest.approx(kkt(x, h, w), rel=1e-6)
    assert h.mean(0) == pytest.approx(w.mean(0))
    assert list(progress("run")) == ["iter", "loglik", "loglik_multinom", "deviance", "kkt", "beta", "seconds"]


def test_large_and_fractional_counts_reach_the_columns_intact():
    frame = counts().astype(float)
    frame.iloc[2, 3], frame.iloc[7, 1], frame.iloc[9, 9] = 2**17, 0.25, 2**33 + 1
    run("fit", write_10x("x.h5", frame, types=["f8"] * 3), "-k 1 -o run --allow-fractional")
    assert np.allclose(table("run", "F").k1, frame.sum() / frame.sum().sum(), rtol=1e-5, atol=0)


def test_tiled_em_is_exact(tall):
    rng = np.random.default_rng(1)
    x = read_store(tall).to_numpy()
    h, w = rng.uniform(0.1, 1, (len(x), 3)), rng.uniform(0.1, 1, (x.shape[1], 3))
    np.savetxt("h.tsv", h, delimiter="\t")
    np.savetxt("w.tsv", w, delimiter="\t")
    run("fit", tall, "-k 3 -o run --precision f64 --schedule em:1 --init-h h.tsv --init-w w.tsv")
    for _ in range(4):
        h = h * (x / (h @ w.T) @ w) / w.sum(0)
    for _ in range(4):
        w = w * ((x / (h @ w.T)).T @ h) / h.sum(0)
    found_h, found_w = factors("run")
    assert np.allclose(found_h @ found_w.T, h @ w.T, rtol=1e-9)


@pytest.mark.parametrize(("store", "k"), [("small", 4), ("tall", 3), ("wide", 3)])
def test_the_default_route_converges_to_the_planted_topics(store, k, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-o run -k", k)
    run("fit", store, "-o long --schedule em:10,cd+ex:60 -k", k)
    found = summary("run")
    assert found["converged"] and found["loglik"] > summary("long")["loglik"] - 20 * found["settings"]["tolerance"]
    similarity = np.corrcoef(table("run", "L").T, table(store.parent / "truth", "L").T)[:k, k:]
    assert sorted(similarity.argmax(0)) == list(range(k)) and similarity.max(0).min() > 0.6


@pytest.mark.parametrize("store", ["small", "tall", "wide"])
def test_the_bits_do_not_depend_on_threads_or_memory(store, request):
    store = request.getfixturevalue(store)
    for name, flags in [("a", "--threads 1"), ("b", "--threads 7 --memory 150M"), ("c", "--seed 2")]:
        run("fit", store, "-k 3 --max-iterations 4 -o", name, flags)
    assert bits("a") == bits("b") != bits("c")


def test_any_seed_gives_the_same_topics(small):
    for seed in (1, 2, 3):
        run("fit", small, "-k 4 --seed", seed, "-o", seed)
        own, first = (table(name, "L").to_numpy() for name in (str(seed), "1"))
        assert np.allclose(own[:, np.corrcoef(first.T, own.T)[:4, 4:].argmax(1)], first, atol=0.01)
    found = summary("1")
    assert np.diff(found["topic_shares"]).max() < 0.02 and min(found["topic_stability"]) > 0.99
    # Topics beyond the planted ones fit noise, and differ between optima.
    run("fit", small, "-k 8 -o more")
    assert min(summary("more")["topic_stability"]) < 0.9


def test_empty_barcodes_do_not_change_the_fit(small):
    frame = read_store(small)
    raw = frame.reindex([name for cell in frame.index for name in [cell, *(f"{cell}-{i}" for i in range(90))]])
    run("fit", write_10x("raw.h5", raw.fillna(0)), "-k 4 -o raw")
    run("fit", small, "-k 4 -o filtered")
    assert summary("raw")["loglik"] == pytest.approx(summary("filtered")["loglik"], abs=1)
    assert np.allclose(table("raw", "L").loc[frame.index], table("filtered", "L"), atol=0.01)


def test_the_portable_kernels_agree(small):
    flags = "-k 4 --precision f64 --schedule em:3,cd+ex:5 -o"
    run("fit", small, flags, "best")
    run("fit", small, flags, "portable", env={"TOPICSTREAM_KERNEL": "portable"})
    assert summary("portable")["kernel"] == "portable"
    assert summary("portable")["loglik"] == pytest.approx(summary("best")["loglik"], rel=1e-7)


@pytest.mark.parametrize("k", [1, 2, 33, 500])
@pytest.mark.parametrize("how", ["--max-iterations 8", "--schedule em+ex:2,cd+ex:3"])
def test_any_k_works_and_empty_lines_keep_their_rows(k, how):
    frame = counts()
    frame.iloc[3], frame.iloc[:, 5] = 0, 0
    messages = run("fit", write_10x("x.h5", frame), "-o run -k", k, how).stderr
    proportions, topics = table("run", "L"), table("run", "F")
    assert "1 empty cells and 1 empty features" in messages
    assert (list(proportions.index), list(topics.index)) == (list(frame.index), list(frame.columns))
    assert list(topics) == [f"k{i + 1}" for i in range(k)]
    assert np.allclose(proportions.sum(axis=1), 1) and np.allclose(topics.sum(), 1)
    assert np.isfinite(progress("run").drop(columns="kkt")).all().all()
    if k == 1:
        assert np.allclose(topics.k1, frame.sum() / frame.sum().sum(), atol=1e-6)


@pytest.mark.parametrize("how", ["--max-iterations 4", "--schedule em:2,cd:3"])
def test_many_topics_on_tiled_columns_keep_improving(tall, how):
    """A rejected step repeats the figure before it, and a schedule's plain step is reported even if it is worse."""
    run("fit", tall, "-k 40 -o run", how)
    assert (progress("run").loglik.diff().dropna() > 0).all()


@pytest.mark.parametrize("values", [[[5]], [[1, 2, 3]], [[1], [0], [4]], np.ones((40, 30), int)])
def test_matrices_without_structure_are_fitted_exactly(values):
    frame = pd.DataFrame(values).rename(index=str, columns=str)
    run("fit", write_10x("x.h5", frame), "-k 3 -o run")
    assert summary("run")["deviance"] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("store", ["small", "tall"])
def test_a_gamma_prior_is_a_dirichlet_prior_and_pseudo_cells(store, request):
    store = request.getfixturevalue(store)
    x = read_store(store).to_numpy()
    shape, rate = np.random.default_rng(2).uniform(1.5, 4, (x.shape[1], 3)), np.array([0.5, 1, 3])
    np.savetxt("shape.tsv", shape, delimiter="\t")
    run("fit", store, "-k 3 -o run --precision f64 --prior-shape shape.tsv --prior-rate 0.5,1,3 --kkt-tolerance 0.01")
    (h, w), proportions, topics = factors("run"), table("run", "L").to_numpy(), table("run", "F").to_numpy()
    assert w.sum(0) == pytest.approx((shape - 1).sum(0) / rate, rel=1e-6)
    # F is a fixed point of the topic model's MAP update under Dirichlet(shape).
    expected = topics * ((x / (proportions @ topics.T)).T @ proportions) + shape - 1
    assert np.allclose(expected / expected.sum(0), topics, rtol=1e-2, atol=1e-7)
    # W is a stationary point of the plain likelihood with one pseudo-cell in each topic.
    assert kkt(np.vstack([x, (shape - 1).T]), np.vstack([h, np.diag(rate)]), w) < 0.02


def test_a_run_s_own_tables_are_starts(small):
    run("fit", small, "-k 4 -o first")
    table("first", "F").sample(frac=1, random_state=1).to_csv("shuffled.csv")
    starts = ["--init-h first/H.parquet --init-w first/W.parquet", "--init-h first/L.parquet --init-w first/F.parquet"]
    for flags in [*starts, "--init-w shuffled.csv"]:
        run("fit", small, "-k 4 -o again --force --schedule cd:3", flags)
        assert summary("again")["loglik"] == pytest.approx(summary("first")["loglik"], abs=1)
    run("fit", small, "-k 4 -o again --force --init-h first/L.parquet")
    assert summary("again")["loglik"] == pytest.approx(summary("first")["loglik"], abs=5)


@pytest.mark.parametrize(("store", "k"), [("small", 4), ("tall", 3)])
@pytest.mark.parametrize(("fault", "topic"), [("dead", 0), ("dead", 1), ("dead", 2), ("twin", 0)])
def test_a_wasted_topic_comes_back(store, k, fault, topic, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-o first -k", k)
    for name, factor in zip(["h.tsv", "w.tsv"], factors("first"), strict=True):
        factor[:, topic] = 0 if fault == "dead" else factor[:, 1]
        np.savetxt(name, factor, delimiter="\t")
    run("fit", store, "-o again --init-h h.tsv --init-w w.tsv -k", k)
    run("fit", store, "-o fewer -k", k - 1)
    first, again, fewer = (summary(name) for name in ["first", "again", "fewer"])
    # It may come back at another local optimum, but must earn most of what a topic is worth.
    assert again["loglik"] - fewer["loglik"] > 0.9 * (first["loglik"] - fewer["loglik"])
    assert min(again["topic_shares"]) > 0.5 * min(first["topic_shares"])


@pytest.mark.parametrize(("store", "k"), [("small", 4), ("tall", 3)])
def test_fixed_topics_stay_as_they_are(store, k, request):
    store = request.getfixturevalue(store)
    truth = store.parent / "truth"
    run("fit", store, "-o run -k", k, "--fix k3,k1 --fixed-topics", truth / "F.parquet")
    assert np.allclose(table("run", "F")[["k1", "k2"]], table(truth, "F")[["k3", "k1"]], rtol=1e-4)
    assert np.corrcoef(table("run", "L").k1, table(truth, "L").k3)[0, 1] > 0.6


def test_labels_give_their_topics_in_order(small):
    truth = table(small.parent / "truth", "L")
    truth.idxmax(axis=1).rename("cluster").iloc[::-1].to_csv("labels.csv")
    run("fit", small, "-k 4 -o run --init-labels labels.csv")
    assert (table("run", "L").corrwith(truth) > 0.9).all()
    refused("fit", small, "-k 2 -o other --init-labels labels.csv", naming=["labels.csv", "4 labels"])


def test_a_raw_input_is_converted_once(small):
    shutil.copy(small.parent / "counts.h5", "x.h5")
    first, second = run("fit x.h5 -k 2 -o a").stderr, run("fit x.h5 -k 3 -o b").stderr
    assert "reusing" not in first and "reusing" in second and len(list(Path().glob("*.store"))) == 1
    assert "memory plan" not in first and " left" in first and "empty cells" not in first
    assert "memory plan" in run("fit x.h5 -k 2 -o c --verbose").stderr


def test_the_kkt_residual_is_missing_where_it_was_not_measured(small):
    run("fit", small, "-k 3 -o run --schedule cd:8 --kkt-every 3")
    assert list(progress("run").dropna()["iter"]) == [1, 3, 6, 8]


def test_impossible_requests_are_refused_before_any_work(small):
    refused("fit", small, "-k 4000 -o run --memory 60M", naming=["--memory"])
    refused("fit", small, "-k 2 -o run --prior-shape 1", naming=["--prior-shape"])
    refused("fit", write_10x("zero.h5", counts() * 0), "-k 2 -o run", naming=["zero"])
    assert not Path("run").exists()
    for text, cause in [("1\t2\n", "1 rows"), ("1\t2\t3\n", "3 topics"), ("1\t-2\n", "-2"), ("1\t2\n1\tx\n", "line 2")]:
        Path("h.tsv").write_text(text)
        refused("fit", small, "-k 2 -o run --init-h h.tsv", naming=["h.tsv", cause])
    for flags in ["-k 0", "-k 2 --schedule newton:3", "-k 2 --memory lots", "-k 2 --threads 0"]:
        run("fit", small, "-o run", flags, code=2)


def test_simulated_files_agree_across_formats_and_threads():
    flags = "--cells 300 --features 40 --depth 3000 -o"
    run("simulate --threads 1", flags, "x.h5")
    run("simulate --threads 3", flags, "x.parquet")
    run("convert x.h5 -o a")
    run("convert x.parquet -o b")
    assert np.array_equal(read_store("a"), read_store("b"))
    assert read_store("a").sum(axis=1).mean() == pytest.approx(3000, rel=0.05)
