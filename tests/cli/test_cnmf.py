"""Programs pass to and from cNMF's tables and starCAT's references."""

import shutil
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import HOSTILE, counts, read_store, refused, run, table, write_10x
from starcat import starCAT

REFERENCE = "study/study.starcat_spectra.k_4.dt_2_0.txt"


def tsv(path):
    return pd.read_csv(path, sep="\t", index_col=0)


@pytest.fixture
def exported(small):
    run("fit", small, "-k 4 -o run --weights balanced")
    run("export run -o study --format cnmf")
    x = read_store(small)
    return ad.AnnData(sp.csr_matrix(x.to_numpy()), x[[]], x.T[[]])


def test_the_tables_are_laid_out_as_cnmf_s(exported):
    usages = tsv("study/study.usages.k_4.dt_2_0.consensus.txt")
    tpm, scores = (tsv(f"study/study.gene_spectra_{name}.k_4.dt_2_0.txt") for name in ["tpm", "score"])
    assert list(usages.columns) == ["1", "2", "3", "4"] and list(usages.index) == list(exported.obs_names)
    assert list(tpm.index) == list(scores.index) == [1, 2, 3, 4] and list(tpm) == list(exported.var_names)
    assert np.allclose(usages, table("run", "L")) and np.allclose(tpm.T, 1e6 * table("run", "F"), rtol=1e-5)
    # cNMF's scores are the least-squares coefficients of each gene's z-scored TPM on the usages.
    shares = exported.to_df().div(exported.to_df().sum(axis=1), axis=0)
    z = ((shares - shares.mean()) / shares.std()).fillna(0)
    assert np.corrcoef(np.linalg.lstsq(usages, z)[0].ravel(), scores.to_numpy().ravel())[0, 1] > 0.99
    refused("export run -o study --format cnmf", naming=["--force"])


def test_starcat_loads_the_reference_and_project_gives_its_answer(exported, small):
    theirs, _ = starCAT(REFERENCE).fit_transform(exported)
    assert list(theirs) == ["GEP1", "GEP2", "GEP3", "GEP4"]
    assert np.diag(np.corrcoef(theirs.T, table("run", "L").T)[:4, 4:]).min() > 0.95
    # A published reference has any name, and programs of any size.
    (tsv(REFERENCE).mul([1, 2, 0.5, 3], axis=0)).to_csv("published.tsv", sep="\t")
    for path in [REFERENCE, "published.tsv"]:
        model = starCAT(path)
        model._nmf_kwargs = {**model._nmf_kwargs, "solver": "cd", "tol": 1e-8}
        said = run("project", path, small, "-o cells.tsv --force").stderr
        assert np.allclose(tsv("cells.tsv").iloc[:, :4], model.fit_transform(exported)[0], atol=1e-3)
        assert ("warning" in said) == (path == "published.tsv")
    assert "warning" not in run("project published.tsv", small, "-o a.tsv --program-scale variance").stderr
    assert "least squares" not in run("project published.tsv", small, "-o b.tsv --program-scale counts").stderr
    pd.Series("a", exported.obs_names, name="lane").to_csv("lanes.csv")
    refused("project", REFERENCE, small, "--batch lane --cell-table lanes.csv", naming=[REFERENCE, "--batch"])
    refused("project run", small, "--program-scale variance", naming=["--program-scale"])
    # Where a table may well be on the scale of counts, its numbers alone do not change how it is projected.
    tsv("published.tsv").set_axis(["k1", "k2", "k3", "k4"]).to_csv("own.tsv", sep="\t")
    for words in ["own.tsv", "published.tsv --batch lane --cell-table lanes.csv"]:
        assert "taken to be on the scale of counts" in run("project", words, small, "-o c.tsv --force").stderr


def test_a_reference_is_compared_on_the_scale_of_counts(exported):
    shutil.copy(REFERENCE, "published.tsv")

    def similarities(*words):
        run("compare", *words, "-o out --force")
        matches = pd.read_csv("out/matches.tsv", sep="\t").iloc[:4]
        assert list(matches.other_topic.str[-1]) == list(matches.topic.str[-1])
        return matches.similarity

    assert similarities("run published.tsv").min() > 0.85
    assert similarities("published.tsv study/study.gene_spectra_tpm.k_4.dt_2_0.txt").min() > 0.85
    assert np.allclose(similarities("published.tsv", REFERENCE), 1)
    run("compare run published.tsv --program-scale counts -o wrong")
    assert pd.read_csv("wrong/matches.tsv", sep="\t").similarity.median() < 0.7


def test_repeated_and_hostile_symbols_stay_apart_and_stay_text():
    names = ["A", "A", "A-1", "=1+1", HOSTILE, "tab\there", *(f"g{j}" for j in range(14))]
    run("fit", write_10x("x.h5", counts(), names), "-k 2 -o run")
    run("export run -o out --format cnmf")
    found = list(tsv("out/out.gene_spectra_tpm.k_2.dt_2_0.txt"))
    assert found == ["A", "A-2", "A-1", "'=1+1", *names[4:]] and len(list(Path("out").glob("*.txt"))) == 4
