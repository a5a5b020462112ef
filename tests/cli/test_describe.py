"""Each topic's top genes, its kind, and the signs of an artefact."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import noisy_kinds, read_store, run, table

FAMILIES = {
    "mitochondrial": ["MT-CO1", "mt-Nd2", "MT-ATP6"],
    "ribosomal": ["RPL13A", "Rps18", "RNA28S5"],
    "haemoglobin": ["HBB", "HBA1", "Hbb-bs"],
    "nuclear": ["MALAT1", "Neat1", "XIST"],
}


def described(folder="run"):
    run("describe", folder, "-o topics.tsv --force")
    return pd.read_csv("topics.tsv", sep="\t", index_col=0, keep_default_na=False)


def fit_known(usages, topics, sizes, genes):
    """Draws counts, and fits them from the true topics, so that those keep their order."""
    topics = topics / topics.sum(1, keepdims=True)
    x = np.random.default_rng(0).poisson(sizes[:, None] * usages / usages.sum(1, keepdims=True) @ topics)
    ad.AnnData(sp.csr_matrix(x), var=pd.DataFrame(index=genes)).write_h5ad("x.h5ad")
    np.savetxt("topics.txt", topics.T)
    run("fit x.h5ad -o run --init-w topics.txt -k", len(topics))


def test_families_of_genes_and_the_library_size_are_marked():
    rng = np.random.default_rng(0)
    genes = [gene for family in FAMILIES.values() for gene in family] + [f"gene{j}" for j in range(180)]
    topics = np.kron(np.eye(64)[:6], np.ones(3)) * 100 + 0.1
    topics[4, 20:80] = topics[5, 100:160] = 10
    usages = np.eye(6)[rng.integers(6, size=900)] + 0.01
    fit_known(usages, topics, np.where(usages[:, 4] > 1, 5000, 500), genes)
    found = described()
    assert list(found.marks) == [*FAMILIES, "library size", ""]
    assert np.allclose(found.mitochondrial, table("run", "F").iloc[:3].sum())
    run("report run")
    assert all(f"<b>{mark}</b>" in Path("run/report.html").read_text() for mark in found.marks[:5])


def test_an_activity_is_told_from_identities_and_a_shared_marker_leads_in_both():
    rng = np.random.default_rng(0)
    topics = np.kron(np.eye(4), np.ones(30)) * 4 + 0.5
    topics[:2, 119] = 60
    usages = np.eye(4)[rng.integers(3, size=900)]
    usages[:, 3] = rng.uniform(0, 0.8, 900) * (rng.random(900) < 0.4)
    fit_known(usages, topics, np.full(900, 600), [f"gene{j}" for j in range(119)] + ["SHARED"])
    found = described()
    assert list(found.kind) == ["identity"] * 3 + ["activity"] and set(found.marks) == {""}
    markers = pd.read_parquet("run/markers.parquet").query("name == 'SHARED' and topic in ['k1', 'k2']")
    assert markers.rank_shrunk.min() > 25 and (markers.score > 0.9).all()
    assert all(
        set(genes.split(", ")) < {*table("run", "F").nlargest(32, k).index} for k, genes in found.top_genes.items()
    )


def test_scores_are_the_regression_of_standardised_shares_on_the_proportions(small):
    run("fit", small, "-k 4 -o run")
    run("markers run")
    markers, x = pd.read_parquet("run/markers.parquet"), read_store(small)
    shares = x.div(x.sum(axis=1), axis=0).loc[:, x.sum() > 0]
    expected = np.linalg.lstsq(table("run", "L"), (shares - shares.mean()) / shares.std(ddof=0))[0]
    scores = markers.pivot(index="topic", columns="feature", values="score")
    assert np.allclose(scores[shares.columns], expected, atol=1e-4)
    assert markers.sort_values("rank_score").groupby("topic").score.is_monotonic_decreasing.all()


def test_topics_that_follow_a_few_abundant_features_are_named():
    noisy_kinds().write_h5ad("x.h5ad")
    said = run("fit x.h5ad -k 5 -o run").stderr
    marked = described().query("marks == 'few features'")
    assert len(marked) == 4 and all(f"{topic} (loud" in said for topic in marked.index)
    run("report run")
    assert "Fit with --weights balanced" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("features", "k", "depth"), [(60, 3, 40), (200, 12, 20000), (2000, 8, 2000), (100, 2, 5000), (30, 2, 5000)]
)
@pytest.mark.parametrize("surplus", [0, 3])
def test_poisson_counts_give_no_such_warning(features, k, depth, surplus):
    run(f"simulate -o x.h5 --cells 600 --features {features} -k {k} --depth {depth}")
    assert "abundant" not in run("fit x.h5 -o run -k", k + surplus).stderr


def test_a_kind_of_cell_that_one_gene_fills_gives_no_such_warning():
    run("simulate -o x.h5 --cells 4000 --features 2000 -k 10 --truth truth")
    assert table("truth", "F").max().max() > 0.8
    assert "abundant" not in run("fit x.h5 -o run -k 10").stderr
