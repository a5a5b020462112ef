"""Topics that are only noise are told from real ones, and get no markers."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import counts, noisy_kinds, run, table, write_10x


def overdispersed(rates, rng, dispersion=0.5):
    means = rates * rng.lognormal(0, 0.5, (len(rates), 1))
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * means))


def describe(data, flags):
    data.write_h5ad("x.h5ad")
    run("fit x.h5ad -o run --force", flags)
    done = run("describe run -o topics.tsv --force")
    topics = pd.read_csv("topics.tsv", sep="\t", index_col="topic")
    topics.attrs["said"] = done.stdout + done.stderr
    return topics


@pytest.mark.parametrize("shape", [(600, 300), (100, 3000), (4000, 60)])
@pytest.mark.parametrize("flags", ["-k 2", "-k 5 --weights balanced"])
def test_counts_without_structure_give_no_markers_and_no_gene_sets(shape, flags):
    rng = np.random.default_rng(0)
    rates = np.ones((shape[0], 1)) * rng.lognormal(0, 1.2, shape[1])
    topics = describe(
        ad.AnnData(overdispersed(rates, rng), var=pd.DataFrame(index=range(shape[1])).rename("g{}".format)), flags
    )
    assert (topics.evidence < 5).all() and topics.top_genes.isna().all() and "no structure" in topics.attrs["said"]
    markers = pd.read_parquet("run/markers.parquet")
    assert len(markers) == len(topics) * shape[1] and (markers[["lfsr", "lfsr_null", "fdr_le"]] == 1).all().all()
    assert np.isfinite(markers.select_dtypes("number")).all().all()
    Path("sets.gmt").write_text("\t".join(["first", "", *(f"g{j}" for j in range(10))]))
    assert "no structure" in run("enrich run --gene-sets sets.gmt -o sets.tsv").stderr
    assert (pd.read_csv("sets.tsv", sep="\t").p == 1).all()


def test_the_topics_of_noisy_genes_have_no_evidence_and_markers_only_on_request():
    topics = describe(noisy_kinds(), "-k 9")
    likeness = np.corrcoef(table("run", "L").T, noisy_kinds().obsm["truth"].T)[:9, 9:].max(1)
    loud = topics.index[likeness < 0.2]
    assert len(loud) == 4 and (topics.evidence[loud] < 5).all() and (topics.evidence.drop(loud) >= 5).all()
    assert all(f'"{topic}"' in topics.attrs["said"] for topic in loud)
    run("report run")
    page = Path("run/report.html").read_text()
    assert "<th>stability</th><th>evidence</th>" in page and page.count("(none)") == (topics.evidence < 5).sum()
    assert "no evidence" in run("markers run --all-topics").stderr
    markers = pd.read_parquet("run/markers.parquet")
    assert (markers[markers.topic.isin(loud)].lfsr < 0.05).any()


def test_a_rare_kind_has_evidence_and_one_odd_cell_has_none():
    rng = np.random.default_rng(0)
    kind = np.repeat([0, 1, 2, 3], [3000, 3000, 12, 1])
    programs = np.kron(np.eye(4), np.ones(30)) * 8 + 0.2
    # Left to itself, the fit would not give one cell a topic.
    np.savetxt("w.tsv", programs.T, delimiter="\t")
    topics = describe(ad.AnnData(overdispersed(programs[kind], rng)), "-k 4 --init-w w.tsv --schedule em:3")
    of_kind = table("run", "L").groupby(kind).mean().idxmax(axis=1)
    assert of_kind.is_unique
    assert list(topics.evidence[of_kind] >= 5) == [True, True, True, False]
    # The odd cell's genes do not pass to another topic.
    theirs = pd.read_parquet("run/markers.parquet").query("feature.astype('int') >= 90")
    assert theirs.z_le.max() < 4 and (theirs.rate < 3 * theirs.rate.median()).all()


def test_batch_effects_are_evidence_only_for_a_fit_that_ignores_them():
    rng = np.random.default_rng(0)
    batch = np.arange(900) % 3
    rates = rng.lognormal(0, 1, 400) * rng.lognormal(0, 0.5, (3, 400))
    data = ad.AnnData(overdispersed(rates[batch], rng), obs={"lane": batch.astype(str)})
    assert (describe(data, "-k 3").evidence >= 5).all()
    assert (describe(data, "-k 3 --batch lane").evidence < 5).all()


def test_a_fixed_topic_that_the_cells_lack_has_no_evidence():
    rng = np.random.default_rng(0)
    programs = np.kron(np.eye(3), np.ones(30)) * 3 + 0.2
    np.savetxt("fixed.tsv", programs[:2].T, delimiter="\t")
    data = ad.AnnData(overdispersed(programs[1 + np.arange(400) % 2], rng))
    assert list(describe(data, "-k 3 --fixed-topics fixed.tsv").evidence >= 5) == [False, True, True]


def test_too_few_cells_are_not_tested_and_keep_their_markers():
    run("fit", write_10x("x.h5", counts(12, 200)), "-k 3 -o run")
    assert "too few" in run("describe run -o topics.tsv").stderr
    topics = pd.read_csv("topics.tsv", sep="\t")
    assert topics.evidence.isna().all() and topics.top_genes.notna().all()


@pytest.mark.parametrize("flags", ["", "--weights balanced"])
def test_a_batch_effect_that_the_topics_take_up_is_no_evidence(flags):
    rng = np.random.default_rng(0)
    batch = np.arange(3000) % 8
    rates = rng.lognormal(-1, 1.5, 400) * rng.lognormal(0, 0.7, (8, 400))
    data = ad.AnnData(overdispersed(rates[batch], rng), obs={"lane": batch.astype(str)})
    assert (describe(data, f"-k 4 --batch lane --batch-mixing 0 {flags}").evidence < 5).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_activity_keeps_its_markers_when_the_background_is_split(seed):
    rng = np.random.default_rng(seed)
    base = rng.lognormal(0, 1, 400)
    usage = rng.uniform(size=(2000, 1)) * (rng.random((2000, 1)) < 0.3)
    topics = describe(
        ad.AnnData(overdispersed(base * (1 + 5 * usage * (np.arange(400) < 25)), rng)), "-k 4 --weights balanced"
    )
    activity = table("run", "L").corrwith(pd.Series(usage[:, 0], table("run", "L").index)).idxmax()
    assert topics.evidence[activity] >= 5 and (topics.evidence >= 5).sum() == 2
    raised = pd.read_parquet("run/markers.parquet").query("topic == @activity and rank_score <= 15")
    assert (raised.feature.astype(int) < 25).all() and (raised.lfsr < 0.05).all()
