"""Batch effects go into the multipliers, and biology stays in the topics."""

import itertools
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import STOPPED, bits, poisson_loglik, read_store, refused, run, summary, table, write_10x
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln

CELLS, FEATURES, BATCHES = 900, 300, ["a", "b", "c"]


def plant(composition="equal", seed=0):
    """Writes x.h5ad, with four topics and three batches. Returns the true L, F and multipliers."""
    rng = np.random.default_rng(seed)
    batch = np.repeat(np.arange(3), CELLS // 3)
    weights = np.full((3, 4), 0.3)
    if composition == "different":
        weights = np.array([[1.0, 0.2, 0.1, 0.2], [0.1, 1.0, 0.2, 0.2], [0.2, 0.1, 0.2, 1.0]])
    shares = rng.gamma(weights[batch]) + 1e-9
    if composition == "rare":
        shares[:, 3] = 0
        shares[: CELLS // 30, 3] = 3 * shares[: CELLS // 30].sum(1)
    shares /= shares.sum(1, keepdims=True)
    topics = rng.gamma(2, 1, (FEATURES, 1)) * rng.gamma(0.7, 1, (FEATURES, 4))
    topics /= topics.sum(0)
    multipliers = rng.lognormal(0, 0.6, (FEATURES, 3))
    x = rng.poisson(2000 * (shares @ topics.T) * multipliers.T[batch])
    obs = {"sample": np.take(BATCHES, batch), "lane": np.arange(CELLS) % 2}
    data = ad.AnnData(x, pd.DataFrame(obs, [f"c{i}" for i in range(CELLS)]))
    data.var_names = [f"g{j}" for j in range(FEATURES)]
    data.write_h5ad("x.h5ad")
    return shares, topics, multipliers


def matched(found, truth):
    """The found topics in the order of the true ones, and their correlations with those."""
    k = truth.shape[1]
    correlation = np.corrcoef(truth.T, found.T)[:k, k:]
    pairs = linear_sum_assignment(-correlation)
    return pairs[1], correlation[pairs]


def centred(multipliers):
    logs = np.log(np.asarray(multipliers))
    return (logs - logs.mean(0) - logs.mean(1, keepdims=True) + logs.mean()).ravel()


def rates(folder):
    multipliers = table(folder, "multipliers")[table(folder, "batches").batch].fillna(0).to_numpy().T
    return table(folder, "H").to_numpy() @ table(folder, "W").to_numpy().T * multipliers


@pytest.mark.parametrize("composition", ["equal", "different", "rare"])
@pytest.mark.parametrize(("mixing", "shift"), [("", 0.075), ("--weights balanced", 0.075), ("--batch-mixing 0", 0.025)])
def test_planted_topics_and_multipliers_are_recovered(composition, mixing, shift):
    shares, _, multipliers = plant(composition)
    run("fit x.h5ad -k 4 -o run --batch sample", mixing)
    found = table("run", "L").to_numpy()
    order, correlations = matched(found, shares)
    assert summary("run")["converged"] and correlations.min() > 0.97
    assert np.abs(found[:, order].reshape(3, -1, 4).mean(1) - shares.reshape(3, -1, 4).mean(1)).max() < shift
    assert ("topics_held_after" in summary("run")) == ("mixing" not in mixing)
    assert np.corrcoef(centred(table("run", "multipliers")), centred(multipliers))[0, 1] > 0.97


@pytest.mark.parametrize("store", ["small", "tall"])
@pytest.mark.parametrize("how", ["--max-iterations 4", "--schedule em:1,cd+ex:2", "--schedule cd:2 --prior-shape 1.5"])
def test_reported_figures_are_those_of_the_written_tables(store, how, request):
    store = request.getfixturevalue(store)
    x = read_store(store)
    pd.DataFrame({"well": np.arange(len(x)) % 3}, x.index).to_csv("wells.csv")
    run("fit", store, "-k 3 -o run --precision f64 --batch well --cell-table wells.csv --batch-mixing 0", how)
    x, means, found = x.to_numpy(), rates("run") + 1e-15, summary("run")
    multinomial = gammaln(x.sum(1) + 1).sum() - gammaln(x + 1).sum() + (x * np.log(means.T / means.sum(1)).T).sum()
    assert found["loglik"] == pytest.approx(poisson_loglik(x, means).sum(), rel=1e-9)
    assert found["loglik_multinom"] == pytest.approx(multinomial, rel=1e-9)
    if "prior" not in how:
        h, w = table("run", "H").to_numpy(), table("run", "W").to_numpy()
        residual = (means - x) / (h @ w.T + 1e-15)
        kkt = max(np.abs(h * (residual @ w)).max(), np.abs(w * (residual.T @ h)).max())
        assert found["kkt"] == pytest.approx(kkt, rel=1e-4)


def test_stops_and_threads_change_no_bit_and_the_table_need_not_be_kept():
    plant()
    ad.read_h5ad("x.h5ad").obs.rename(columns={"sample": "donor"}).to_csv("cells.csv")
    words = "fit x.h5ad -k 3 --batch donor --batch lane --cell-table cells.csv --tolerance 300 --store store -o"
    run(words, "whole --threads 1")
    assert list(table("whole", "multipliers")) == [f"{a} / {b}" for a in BATCHES for b in (0, 1)]
    run(words, "run --max-time 0", code=STOPPED)
    refused(words.replace("--batch lane", ""), "run", naming=["--batch was donor and lane"])
    Path("cells.csv").unlink()
    for _ in range(10):
        run("resume run --threads 3 --max-time 0", code=STOPPED)
    # Wherever these later stops fall, the result must be the same.
    for stops in itertools.count(1):
        if run("resume run --threads 3 --max-time", 0.002 * stops, code=None).returncode != STOPPED:
            break
    assert bits("run") == bits("whole")


def test_a_feature_that_a_sample_did_not_measure_is_not_zero():
    shares, topics, _ = plant()
    frame = ad.read_h5ad("x.h5ad").to_df()
    # The last sample lacks the best markers of the first topic.
    lacking = frame.columns[np.argsort(topics[:, 0] / topics.sum(1))[-100:]]
    write_10x("a.h5", frame[:300]), write_10x("b.h5", frame[300:600])
    write_10x("c.h5", frame[600:].drop(columns=lacking))
    run("fit a.h5 b.h5 c.h5 -k 4 -o run --batch sample")
    multipliers = table("run", "multipliers")
    assert set(multipliers.index[multipliers.c.isna()]) == set(lacking) and multipliers[["a", "b"]].notna().all().all()
    found = table("run", "L").to_numpy()
    order, _ = matched(found, shares)
    assert np.abs(found[600:, order].mean(0) - shares[600:].mean(0)).max() < 0.03
    pd.DataFrame({"site": "one"}, table("run", "L").index).to_csv("sites.csv")
    words = "fit a.h5 b.h5 c.h5 -k 4 -o other --schedule em:1 --batch site --cell-table sites.csv"
    assert "different panels" in run(words).stderr


def test_odd_batches_get_a_result_or_an_error():
    plant()
    labels = ad.read_h5ad("x.h5ad").obs[["sample"]].astype(str)
    labels.iloc[0] = "feature"
    labels.to_csv("lone.csv")
    assert '"feature"' in run("fit x.h5ad -k 4 -o run --batch sample --cell-table lone.csv").stderr
    assert np.isfinite(table("run", "multipliers")).all().all() and summary("run")["converged"]
    labels[5:].to_csv("short.csv")
    refused("fit x.h5ad -k 4 -o other --batch sample --cell-table short.csv", naming=["short.csv", "5 cells", "c0"])
    refused("fit x.h5ad -k 4 -o other --batch donor", naming=["donor", "lane"])
    refused("fit x.h5ad -k 4 -o other --batch sample --batch-shrinkage 0", naming=["--batch-shrinkage"])
    run("fit x.h5ad -k 2 -o run --force")
    assert not Path("run/multipliers.parquet").exists()


def test_the_analyses_are_net_of_batch():
    shares, _, _ = plant("different")
    data = ad.read_h5ad("x.h5ad")
    data[:600].copy().write_h5ad("old.h5ad")
    data[600:].copy().write_h5ad("new.h5ad")
    run("fit old.h5ad -k 4 -o run --batch sample --batch-mixing 0")
    order, _ = matched(table("run", "L").to_numpy(), shares[:600])
    assert "converge" not in run("project run new.h5ad -o new.parquet").stderr
    assert np.abs(table(".", "new").to_numpy()[:, order] - shares[600:]).mean() < 0.04

    run("markers run -o markers.csv")
    found = pd.read_csv("markers.csv").pivot(index="feature", columns="topic", values="rate").loc[data.var_names]
    assert np.allclose(found, table("run", "F"), rtol=0.1, atol=1e-4)

    run("export run -o out.h5ad")
    exported = ad.read_h5ad("out.h5ad")
    assert np.array_equal(exported.varm["topic_multipliers"], table("run", "multipliers"))
    assert list(exported.obsm["topic_batches"].batch) == list(data.obs["sample"][:600])
    run("export run -o tables")
    run("verify run")
    run("report run")
    most = np.log(table("run", "multipliers")).std(axis=1).idxmax()
    assert Path("tables/multipliers.csv").exists()
    assert f"<th>highest</th></tr>\n<tr><td>{most}</td>" in Path("run/report.html").read_text()


def test_select_k_and_fixed_topics_see_through_batches():
    shares, topics, _ = plant()
    assert "recommended K: 4" in run("select-k x.h5ad -k 3:5 --restarts 2 -o choice --batch sample").stdout
    refused("select-k x.h5ad -k 3 -o choice", naming=["--batch was sample"])
    np.savetxt("topics.tsv", topics[:, :2], delimiter="\t")
    run("fit x.h5ad -k 4 -o run --batch sample --fixed-topics topics.tsv")
    assert np.allclose(table("run", "F").iloc[:, :2], topics[:, :2], rtol=1e-4)
    assert matched(table("run", "L").to_numpy(), shares)[1].min() > 0.95


def test_a_report_without_batches_suggests_them_only_where_topics_follow_the_samples():
    plant()
    run("fit x.h5ad -k 6 -o run")
    run("report run")
    assert "--batch sample" in Path("run/report.html").read_text()
    data = ad.read_h5ad("x.h5ad")
    data.obs["sample"] = data.obs.lane
    data.write_h5ad("y.h5ad")
    run("fit y.h5ad -k 6 -o other")
    run("report other")
    page = Path("other/report.html").read_text()
    assert "that sample explains" in page and "--batch" not in page


@pytest.mark.parametrize("weights", ["", "--weights balanced"])
def test_sorted_cells_keep_their_proportions(weights):
    """Each kind has traits that the topics do not capture, as real cells do. The last donor is new to the fit."""
    rng = np.random.default_rng(1)
    kind, donor = np.arange(1200) % 3, np.arange(1200) // 300
    topics = rng.lognormal(0, 1, 300) * np.where(np.arange(300) % 5 == np.arange(3)[:, None], 3, 1)
    shares = np.array([rng.dirichlet(row) for row in 0.3 + 5 * np.eye(3)[kind]])
    traits = rng.lognormal(0, 0.3, (4, 300))[donor] * rng.lognormal(0, 0.3, (3, 300))[kind]
    x = rng.poisson(2000 * shares @ (topics / topics.sum(1, keepdims=True)) * traits)
    data = ad.AnnData(x, pd.DataFrame({"donor": donor, "kind": kind}).rename(index="c{}".format))
    data.var_names = [f"g{j}" for j in range(300)]
    data[donor < 3].write_h5ad("x.h5ad")
    data.write_h5ad("new.h5ad")
    run("fit x.h5ad -k 3 -o run --batch donor", weights)

    def drift(topics):
        start = f"project {topics} new.h5ad --force --batch donor"
        assert "one kind" not in run(start, "-o whole.parquet").stderr
        assert "one kind" in run(start, "--batch kind -o sorted.parquet").stderr
        whole, apart = (pd.read_parquet(f"{name}.parquet")[["k1", "k2", "k3"]] for name in ["whole", "sorted"])
        return (apart - whole).groupby([donor, kind]).mean().abs().max(axis=1)

    # A table of topics brings no multipliers, so those of the sorted cells are free.
    held, free = drift("run"), drift("run/F.parquet")
    assert held.loc[:2].max() < 0.01 and (held.loc[3] < free.loc[3]).all()


def test_the_multipliers_of_a_new_batch_do_not_hide_a_new_kind():
    rng = np.random.default_rng(0)
    kinds = np.kron(np.eye(4), np.ones(30)) + 0.01

    def write(path, sizes):
        x = rng.poisson(20 * np.repeat(kinds, sizes, axis=0))
        data = ad.AnnData(x, pd.DataFrame({"donor": np.arange(len(x)) % 2}).rename(index="c{}".format))
        data.var_names = [f"g{j}" for j in range(120)]
        data.write_h5ad(path)

    write("x.h5ad", [200, 200, 200, 0])
    run("fit x.h5ad -k 3 -o run --batch donor")
    for known in [100, 0]:
        write("new.h5ad", [known] * 3 + [100])
        run("project run new.h5ad --novelty -o new.parquet --force")
        found = pd.read_parquet("new.parquet").unexplained
        assert found[-100:].min() > 0.5 and (found[:-100] < 0.1).all()
