"""From a fit to biology."""

import json
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import HOSTILE, STOPPED, counts, poisson_loglik, read_store, refused, run, start, summary, table, write_10x


@pytest.fixture
def fitted(small):
    run("fit", small, "-k 4 -o run")
    return read_store(small)


def test_projecting_the_fitted_cells_gives_their_proportions_back(fitted, small):
    run("project run", small, "-o again.parquet")
    found = table(".", "again")
    proportions = found[["k1", "k2", "k3", "k4"]]
    assert np.allclose(proportions, table("run", "L"), atol=2e-3)
    rates = proportions.to_numpy() @ table("run", "F").to_numpy().T * found.counts.to_numpy()[:, None]
    assert np.allclose(found.loglik, poisson_loglik(fitted.to_numpy(), rates).sum(1))
    assert found.loglik_multinom.sum() == pytest.approx(summary("run")["loglik_multinom"], abs=1)


def test_projection_matches_symbols_and_reports_the_overlap(fitted):
    part = fitted.iloc[:50, :99:-1].assign(novel=5)
    write_10x("new.h5", part.add_prefix("id-"), names=part.columns)
    assert "200 of the input's 201 features" in run("project run new.h5 -o new.csv").stderr
    found = pd.read_csv("new.csv", index_col=0).iloc[:, :4]
    assert np.abs(found - table("run", "L")[:50]).mean().mean() < 0.05
    refused("project run new.h5 -o new.csv", naming=["--force"])
    refused("project run", write_10x("alien.h5", counts()), "-o alien.csv", naming=["alien.h5", "no feature"])


def test_exact_mixtures_of_similar_topics_are_projected_and_get_converged_markers():
    rng = np.random.default_rng(0)
    topics, truth = rng.uniform(0.98, 1.02, (40, 5)), rng.dirichlet([1] * 5, 50)
    topics /= topics.sum(0)
    np.savetxt("topics.tsv", topics, delimiter="\t")
    write_10x("x.h5", counts(50, 40) * 0 + np.round(1e8 * truth @ topics.T))
    run("fit x.h5 -k 5 -o run --fixed-topics topics.tsv --schedule cd:3")
    assert "converge" not in run("project run x.h5 -o new.csv").stderr + run("markers run").stderr
    assert np.abs(pd.read_csv("new.csv", index_col=0).iloc[:, :5] - truth).max().max() < 1e-3


def test_select_k_recovers_the_planted_k_however_it_is_split_or_stopped(small):
    words = ["select-k", small, "-k 2:7 --restarts 2 -o"]
    assert "recommended K: 4" in run(*words, "whole").stdout
    run(*words, "split --max-time 0", code=STOPPED)
    run(*words, "split", code=-9, env={"TOPICSTREAM_KILL_AT": 30})
    assert "left to other tasks" in run(*words, "split --task 1 --tasks 3").stderr
    tasks = [start(*words, "split --tasks 3 --task", task) for task in (2, 3)]
    assert [task.wait() for task in tasks] == [0, 0]
    assert Path("split/select-k.tsv").read_text() == Path("whole/select-k.tsv").read_text()
    assert "trial" not in run(*words, "split").stderr
    refused(*words, "split --holdout 0.5", naming=["holdout was 0.2"])
    scores = pd.DataFrame(json.loads(Path("whole/select-k.json").read_text())["scores"]).set_index("k")
    assert scores.stability[4] > max(0.99, scores.stability[7]) and scores.train_loglik.is_monotonic_increasing


@pytest.mark.parametrize(("store", "k"), [("small", 4), ("tall", 3)])
def test_marker_rates_maximise_the_stated_model(store, k, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-o run -k", k)
    run("markers run -o markers.csv")
    x, markers = read_store(store), pd.read_csv("markers.csv")
    rates, lfc, se = (
        markers.pivot(index="feature", columns="topic", values=v).loc[x.columns] for v in ["rate", "lfc_le", "se_null"]
    )
    exposure = table("run", "L").to_numpy() * x.sum(axis=1).to_numpy()[:, None]
    means = np.maximum(exposure @ rates.T.to_numpy(), 1e-300)
    assert np.abs(rates * ((x / means).T @ exposure - exposure.sum(0) - 1).to_numpy() + 0.01).max().max() < 0.5
    j = x.sum().argmax()
    ratios = np.log2(rates.iloc[j, 0] / rates.iloc[j, 1:])
    assert lfc.iloc[j, 0] == pytest.approx(ratios[ratios.abs().idxmin()])
    information = exposure.T * (x.iloc[:, j] / means[:, j] ** 2).to_numpy() @ exposure + np.diag(
        0.01 / rates.iloc[j] ** 2
    )
    assert np.allclose(se.iloc[j], np.sqrt(np.diag(np.linalg.inv(information))) / rates.iloc[j] / np.log(2), rtol=1e-2)
    seen = markers[markers.feature.map(x.sum()) > 0]
    assert np.allclose(seen.lfc_null, np.log2(seen.rate / seen.null_rate))
    assert np.isfinite(markers.select_dtypes("number")).all().all()


@pytest.mark.parametrize(("store", "k"), [("small", 4), ("tall", 3)])
def test_markers_obey_the_time_limit_and_go_on_to_the_same_table(store, k, request):
    run("fit", request.getfixturevalue(store), "-o run -k", k)
    run("markers run -o whole.csv")
    saved = Path("run/markers.progress.bin")
    assert not saved.exists()
    # Each attempt gets through one job of one pass.
    for threads in [1, 3] * 10:
        run("markers run -o parts.csv --max-time 0 --threads", threads, code=STOPPED)
    earlier = saved.read_bytes()
    while run("markers run -o parts.csv --max-time 0.02", code=None).returncode == STOPPED:
        assert saved.read_bytes() != earlier
    assert Path("parts.csv").read_bytes() == Path("whole.csv").read_bytes() and not saved.exists()

    for contents, flags, goes_on in [(earlier, "", True), (earlier, "--all-topics", False), (earlier[:-9], "", False)]:
        saved.write_bytes(contents)
        assert ("saved work" in run("markers run", flags).stderr) == goes_on
    saved.write_bytes(earlier)
    run("resume run --iterations 1")
    assert not saved.exists()
    saved.write_text("mine")
    refused("markers run", naming=["markers.progress.bin"])
    assert saved.read_text() == "mine"


@pytest.mark.parametrize(
    "command", ["describe run -o out.tsv", "enrich run --gene-sets sets.gmt -o out.tsv", "report run"]
)
def test_commands_that_need_markers_obey_the_time_limit_until_they_have_them(small, command):
    run("fit", small, "-o run -k 4")
    Path("sets.gmt").write_text("\t".join(["first", "", *table("run", "F").index[:15]]))
    run(command, "--max-time 0", code=STOPPED)
    assert "saved work" in run("markers run").stderr
    run(command, "--max-time 0")


def test_markers_of_a_restored_run_obey_the_time_limit():
    ad.AnnData(counts(60, 20).astype("float32")).write_h5ad("x.h5ad")
    run("fit x.h5ad -o run -k 3")
    run("export run -o fitted.h5ad")
    fitted = ad.read_h5ad("fitted.h5ad")
    fitted.X = ad.read_h5ad("x.h5ad").X
    fitted.write_h5ad("fitted.h5ad")
    run("restore fitted.h5ad -o restored")
    run("markers restored --max-time 0", code=STOPPED)
    assert "saved work" in run("markers restored").stderr


@pytest.fixture
def annotated():
    frame = counts(60, 20).rename(columns=lambda name: HOSTILE + name)
    frame.index = ["=1+1", 'a,"b"\tc', *frame.index[2:]]
    obs = {"type": [HOSTILE, "ß & ü\x01"] * 30, "n": pd.array([1, None] * 30), "x": np.linspace(0, 1, 60)}
    data = ad.AnnData(frame.to_numpy(), frame[[]].assign(**obs), frame.T[[]])
    data.write_h5ad("x.h5ad")
    run("fit x.h5ad -k 3 -o run")
    return data


def test_anndata_loads_the_export(annotated):
    run("export run -o out.h5ad")
    found = ad.read_h5ad("out.h5ad")
    assert np.array_equal(found.obsm["X_topics"], table("run", "L"))
    assert np.array_equal(found.varm["topics"], table("run", "F"))
    given = found.obs.drop(columns=["k1", "k2", "k3", "topics_main"])
    assert given.astype(str).equals(annotated.obs.astype(str)) and found.var_names.equals(annotated.var_names)
    assert found.uns["topicstream"]["settings"]["k"] == 3
    found.write_h5ad("rewritten.h5ad")
    refused("export run -o out.h5ad", naming=["--force"])


@pytest.mark.parametrize(("extension", "separator"), [("csv", ","), ("tsv", "\t")])
def test_text_exports_keep_names_as_text(annotated, extension, separator):
    run("export run -o tables --format", extension)
    found = pd.read_csv(f"tables/L.{extension}", sep=separator, index_col=0, float_precision="round_trip")
    assert list(found.index) == ["'=1+1", *annotated.obs_names[1:]]
    assert np.array_equal(found, table("run", "L"))


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions(shell):
    assert "select-k" in run("completions", shell).stdout
