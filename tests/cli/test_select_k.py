"""The choice of K: its score, what recurs, how topics split, and going on from a trial."""

import json
import xml.etree.ElementTree as ET
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import HOSTILE, counts, refused, run, summary, table, write_10x


def scores(folder="choice", name="select-k"):
    return pd.read_csv(f"{folder}/{name}.tsv", sep="\t", index_col="k")


def plant(rates, dispersion=1.0, **annotations):
    rng = np.random.default_rng(0)
    means = rates * rng.lognormal(0, 0.4, (len(rates), 1))
    data = ad.AnnData(rng.poisson(rng.gamma(1 / dispersion, dispersion * means)), obs=annotations or None)
    data.var_names = [HOSTILE + "\x01", *(f"g{j}" for j in range(1, rates.shape[1]))]
    data.write_h5ad("x.h5ad")


def families():
    """Two families of two kinds each. A family has 40 markers, and a kind 20 more."""
    markers = np.hstack([np.kron(np.eye(2), np.ones((2, 40))), np.kron(np.eye(4), np.ones(20)), np.zeros((4, 140))])
    return (2 + 8 * markers)[np.arange(1000) % 4]


@pytest.mark.parametrize("flags", ["", "--weights balanced"])
def test_overdispersion_raises_the_k_of_held_out_counts_but_not_the_recommended_one(flags):
    plant(families())
    done = run("select-k x.h5ad -k 2:8 -o choice", flags)
    found = scores()
    assert done.stdout.endswith("recommended K: 4\n") and "warning" not in done.stderr
    assert found.heldout_loglik.idxmax() == 8 and found.recurring[4] == 4 == found.recurring.max()
    assert 0 < found.difference_se[3] < found.cell_gain_se[4] < found.cell_gain[4] - found.cell_gain[3]
    assert list(found.columns[:4]) == ["heldout_loglik", "heldout_se", "train_loglik", "stability"]


@pytest.mark.parametrize("flags", ["", "--weights balanced", "--batch lane"])
def test_counts_without_structure_are_said_to_have_none(flags):
    rng = np.random.default_rng(1)
    lane = np.arange(800) % 2
    effects = rng.lognormal(0, 0.5 * ("--batch" in flags), (2, 300))
    plant(rng.lognormal(0, 1.5, 300) * effects[lane], lane=lane.astype(str))
    done = run("select-k x.h5ad -k 1:5 -o choice", flags)
    assert "no structure" in done.stderr and "recommended K: 1" in done.stdout and scores().cell_gain[1] == 0
    assert scores().recurring.max() <= 1
    assert "no structure" in run("select-k x.h5ad -k 3,5 -o choice", flags).stderr
    run("fit x.h5ad -k 2 -o run")
    run("report run --select-k choice")
    assert "No structure was found" in Path("run/report.html").read_text()


def test_very_sparse_counts_with_structure_are_not_said_to_have_none():
    plant(np.tile(families(), (8, 1)) / 120)
    assert "no structure" not in run("select-k x.h5ad -k 2,4 -o choice").stderr


def test_the_splits_follow_the_families_and_any_k_goes_on_as_a_run():
    plant(families())
    run("select-k x.h5ad -k 2,4 -o choice --weights balanced")
    splits = scores(name="splits")
    assert np.allclose(splits.share, [0.5] * 2 + [0.25] * 4, atol=0.05) and splits.recurs.all()
    family = {k: pd.read_parquet(f"choice/topics-{k}.parquet").iloc[:40, 1:].sum() > 0.2 for k in [2, 4]}
    for topic, sources in zip(splits.topic[4], splits.sources[4], strict=True):
        assert "," not in sources and family[2][sources.split()[0]] == family[4][topic]
    assert "K = 4" in "".join(ET.parse("choice/splits.svg").getroot().itertext())
    run("fit x.h5ad -k 4 --weights balanced --init-w choice/topics-4.parquet -o run")
    run("fit x.h5ad -k 4 --weights balanced -o fresh")
    assert summary("run")["objective"] == pytest.approx(summary("fresh")["objective"], rel=1e-5)
    assert np.allclose(table("run", "F"), pd.read_parquet("choice/topics-4.parquet").iloc[:, 1:], atol=2e-3)


def test_names_stay_text_in_the_figure():
    rates = families()
    rates[:, 0] *= 5
    plant(rates)
    run("select-k x.h5ad -k 2 --restarts 1 -o choice")
    figure = ET.parse("choice/splits.svg").getroot()
    assert HOSTILE in "".join(figure.itertext()) and not figure.findall(".//{*}script")


def test_a_wider_range_keeps_its_trials_and_a_user_s_files_are_kept():
    plant(families())
    assert "largest tried" in run("select-k x.h5ad -k 2,3 -o choice").stderr
    narrow = scores()
    assert "K = 3" not in run("select-k x.h5ad -k 2:5 -o choice").stderr
    assert scores().cell_gain[[2, 3]].equals(narrow.cell_gain)
    assert json.loads(Path("choice/select-k.json").read_text())["recommended_k"] == 4
    for name in ["splits.tsv", "splits.svg", "topics-3.parquet"]:
        Path("choice", name).write_text("my own")
        refused("select-k x.h5ad -k 2:5 -o choice", naming=[name])
        assert Path("choice", name).read_text() == "my own"
        Path("choice", name).unlink()


@pytest.mark.parametrize("shape", [(1, 5), (2, 2), (3, 1), (7, 40)])
def test_tiny_matrices_get_finite_scores(shape):
    run("select-k", write_10x("x.h5", counts(*shape)), "-k 1:4 -o choice")
    assert np.isfinite(scores()).all().all()
