"""Shrunken markers, gene sets, comparisons and label transfer."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import read_store, refused, run, summary, table, write_10x
from scipy import stats


def tsv(path):
    return pd.read_csv(path, sep="\t")


@pytest.mark.parametrize("dispersion", [0.0, 0.5, 2.0])
def test_shrunken_markers_are_calibrated_on_negative_binomial_counts(dispersion):
    """The fit has two topics too many."""
    rng = np.random.default_rng(1)
    shares = rng.dirichlet([0.2] * 4, 1200)
    changes = rng.normal(0, 1.5, (2000, 4)) * (np.arange(2000) < 600)[:, None]
    topics = rng.lognormal(0, 1.5, (2000, 1)) * 2**changes
    topics /= topics.sum(0)
    # The features without changes have exactly equal rates, and the others make up the rest of each topic.
    topics[600:] = topics[600:].mean(1, keepdims=True)
    topics[:600] *= (1 - topics[600:].sum(0)) / topics[:600].sum(0)
    means = 3000 * shares @ topics.T
    x = rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape) if dispersion else means)
    write_10x("x.h5", pd.DataFrame(x).add_prefix("g").rename(index=str))
    run("fit x.h5 -k 6 -o run --weights balanced")
    assert "no evidence" in run("describe run -o topics.tsv").stderr
    real = tsv("topics.tsv").query("evidence >= 5").topic
    planted = np.corrcoef(table("run", "L")[real].T, shares.T)[:-4, -4:].argmax(1)
    assert sorted(planted) == [0, 1, 2, 3]
    found = pd.read_parquet("run/markers.parquet")
    assert (found[~found.topic.isin(real)][["lfsr", "lfsr_null", "fdr_le", "fdr_null"]] == 1).all().all()
    found = found[found.topic.isin(real)].replace(
        {"topic": dict(zip(real, [f"k{k + 1}" for k in planted], strict=True))}
    )
    rates = np.log2(topics)[found.feature.str[1:].astype(int)]
    gaps = rates[np.arange(len(found)), found.topic.str[1:].astype(int) - 1][:, None] - rates
    gaps[np.arange(len(found)), found.topic.str[1:].astype(int) - 1] = np.inf
    truth = gaps[np.arange(len(found)), np.abs(gaps).argmin(1)]
    overall = np.log2(topics / (topics @ shares.mean(0))[:, None]).round(9)
    overall = overall[found.feature.str[1:].astype(int), found.topic.str[1:].astype(int) - 1]

    def wrong(called, estimate, truth):
        return (np.sign(estimate) != np.sign(truth))[called].mean()

    sure, sure_overall = found.lfsr < 0.05, found.lfsr_null < 0.05
    figures = {
        "calls": sure.sum(),
        "wrong": wrong(sure, found.lfc_shrunk, truth),
        "wrong overall": wrong(sure_overall, found.lfc_null_shrunk, overall),
        "error": np.sqrt(np.mean((found.lfc_shrunk - truth) ** 2)),
        "raw error": np.sqrt(np.mean((found.lfc_le - truth) ** 2)),
        "dispersion": found.dispersion[found.counts > 1000].median(),
    }
    assert figures["calls"] > 200 and figures["wrong"] < 0.05 and figures["wrong overall"] < 0.05
    assert figures["error"] < figures["raw error"] and figures["dispersion"] == pytest.approx(dispersion, abs=0.15)


@pytest.fixture
def fitted(small):
    run("fit", small, "-k 4 -o run")
    return table("run", "F")


def test_planted_sets_are_found_in_any_case_and_random_ones_have_uniform_p_values(fitted):
    rng = np.random.default_rng(0)
    planted = (fitted.k2 / fitted.sum(axis=1)).nlargest(15).index
    sets = {"planted": [*planted.str.upper(), "ABSENT"], "tiny": planted[:2]}
    sets |= {f"random{i}": rng.choice(fitted.index, rng.integers(5, 80), replace=False) for i in range(3000)}
    Path("sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\r\n" for name, genes in sets.items()))
    assert "k2: planted" in run("enrich run --gene-sets sets.gmt -o sets.tsv").stdout
    found = tsv("sets.tsv")
    assert list(found) == ["topic", "gene_set", "size", "score", "p", "fdr", "leading_genes"]
    best = found[found.topic == "k2"].iloc[0]
    assert (
        best["size"] == 15 and set(best.leading_genes.split(";")) <= set(planted) and "tiny" not in set(found.gene_set)
    )
    for _, p in found[found.gene_set != "planted"].groupby("topic").p:
        assert stats.kstest(p, "uniform").statistic < 0.035 and 0.004 < (p < 0.01).mean() < 0.018
    Path("mouse.gmt").write_text("set\tabout\t" + "\t".join(f"Mm{i}" for i in range(9)))
    refused("enrich run --gene-sets mouse.gmt -o other.tsv", naming=["mouse.gmt", "Mm0", "gene"])


@pytest.fixture
def study():
    """Cells that are labelled by the largest of their four topics."""
    rng = np.random.default_rng(0)
    topics = np.kron(np.eye(4), np.ones(10)) + 0.02
    shares = rng.gamma(1, size=(960, 4))
    x = rng.poisson(50 * shares / shares.sum(1, keepdims=True) @ topics)
    data = ad.AnnData(x, pd.DataFrame({"kind": shares.argmax(1)}).rename(index="c{}".format))
    data.var_names = [f"g{j}" for j in range(40)]
    data.write_h5ad("x.h5ad")
    run("fit x.h5ad -k 4 -o run")
    return data


def test_labels_are_transferred_with_a_confidence(study):
    new = study[::3].copy()
    new.X[0] = 0
    new.write_h5ad("new.h5ad")
    run("project run new.h5ad --transfer kind -o new.tsv")
    found = tsv("new.tsv")
    is_right = (found.kind == new.obs.kind.to_numpy())[1:]
    assert is_right.mean() > 0.9 and found[:1].kind.isna().all()
    assert found.kind_confidence[1:][is_right].mean() > found.kind_confidence[1:][~is_right].mean() + 0.15


def test_topics_are_matched_across_runs_and_tables_and_the_consensus_is_accepted(fitted, small):
    run("fit", small, "-k 5 -o five --seed 2")
    # As cNMF writes them: a numbered row for each program, in transcripts per million.
    spectra = (1e6 * fitted.iloc[:49:-1, [2, 0, 1]]).set_axis([1, 2, 3], axis=1).rename_axis(None).T
    spectra.to_csv("spectra.txt", sep="\t")
    run("compare run five spectra.txt -o out")
    matches = tsv("out/matches.tsv").query("source == 'spectra.txt' and other_source == 'run'")
    assert list(matches.other_topic) == ["k3", "k1", "k2"] and np.allclose(matches.similarity, 1)
    groups = tsv("out/groups.tsv")
    assert list(groups.support) == [3, 3, 3, 2, 1] and list(groups.in_consensus) == [True] * 4 + [False]
    refused("compare run five -o out", naming=["--force"])

    run("compare run five -o out --force")
    run("fit", small, "-k 4 -o started --init-w out/consensus.parquet")
    assert summary("started")["loglik"] == pytest.approx(summary("run")["loglik"], abs=5)
    run("fit", small, "-k 4 -o held --fixed-topics out/consensus.parquet")
    run("project out/consensus.parquet", small, "-o cells.tsv")
    assert np.abs(tsv("cells.tsv").set_index("cell").iloc[:, :4] - table("held", "L")).mean().max() < 0.01
    (-spectra).to_csv("scores.txt", sep="\t")
    Path("gap.csv").write_text("gene,a,b\ngene1,,0.5\ngene2,1,1\ngene3,2,1\n")
    refused("project gap.csv", small, naming=["gap.csv", "gene1"])
    refused("project scores.txt", small, naming=["scores.txt", "gene_spectra_tpm"])


def test_a_published_table_projects_as_its_run_does(fitted, small):
    fitted.add_prefix("program ").rename_axis(None).T.to_csv("programs.csv")
    write_10x("new.h5", read_store(small)[:40])
    run("project programs.csv new.h5")
    run("project run new.h5")
    found, expected = tsv("projected-new.tsv"), tsv("run/projected-new.tsv")
    assert found.columns[1] == "program k1" and np.allclose(found.iloc[:, 1:], expected.iloc[:, 1:], atol=1e-4)


def test_sets_that_are_chosen_by_expression_alone_are_not_enriched():
    rng = np.random.default_rng(3)
    topics = rng.lognormal(0, 2.5, 3000) * 2 ** rng.normal(0, 1, (4, 3000))
    means = 800 * rng.dirichlet([0.2] * 4, 500) @ (topics / topics.sum(1, keepdims=True))
    x = pd.DataFrame(rng.negative_binomial(3, 3 / (3 + means))).add_prefix("g").rename(index=str)
    run("fit", write_10x("x.h5", x), "-k 4 -o run")
    by_counts = x.sum().sort_values(ascending=False).index
    for most in [300, 1000]:
        sets = ([f"set{i}", "", *rng.choice(by_counts[:most], rng.integers(10, 150), False)] for i in range(1500))
        Path("sets.gmt").write_text("".join("\t".join(line) + "\n" for line in sets))
        run("enrich run --gene-sets sets.gmt -o sets.tsv --force")
        assert tsv("sets.tsv").groupby("topic").p.agg(lambda p: (p < 0.05).mean()).between(0.03, 0.07).all()


def test_collections_stand_side_by_side_in_the_report(fitted):
    shares = fitted.div(fitted.sum(axis=1), axis=0)
    for file, name, flags in [("a", "OLD", ""), ("b", "SECOND", "--collection <i>b"), ("a", "FIRST", "")]:
        Path(f"{file}.gmt").write_text("\t".join([name, "", *shares.k2.nlargest(15).index]))
        run(f"enrich run --gene-sets {file}.gmt -o sets.tsv --force {flags}")
    assert "warning" not in run("report run").stderr
    page = Path("run/report.html").read_text()
    assert "<th>gene sets: &lt;i&gt;b</th><th>gene sets: a</th>" in page
    assert 0 < page.index("SECOND") < page.index("FIRST") and "OLD" not in page


@pytest.mark.parametrize("rare", [6, 25, 70])
def test_a_rare_kind_wins_its_own_cells_in_a_large_reference_and_no_others(rare):
    rng = np.random.default_rng(0)
    topics = np.kron(np.eye(3), np.ones(3)) + 0.01
    names = np.array(["a", "b", "distinct", "like a"])

    def write(path, sizes):
        kind = np.repeat(range(4), sizes)
        data = ad.AnnData(
            rng.poisson(20 * topics[kind % 3]), pd.DataFrame({"kind": names[kind]}).rename(index="c{}".format)
        )
        data.var_names = list("ABCDEFGHI")
        data.write_h5ad(path)

    write("x.h5ad", [60_000, 60_000, rare, rare])
    write("new.h5ad", [500, 500, 50, 0])
    np.savetxt("w.tsv", topics.T, delimiter="\t")
    run("fit x.h5ad -k 3 -o run --init-w w.tsv --schedule cd:1")
    run("project run new.h5ad --transfer kind -o new.tsv")
    assert list(tsv("new.tsv").kind) == list(np.repeat(names[:3], [500, 500, 50]))


@pytest.mark.parametrize("weights", ["", "--weights balanced"])
def test_cells_of_a_kind_that_the_fit_lacked_are_marked(weights):
    """One new kind has markers of its own, and the other has those of all the fitted kinds at once."""
    rng = np.random.default_rng(0)
    kinds = rng.lognormal(0, 1, 500) * (np.kron(np.eye(5), np.ones(100)) + 0.03)
    kinds = np.r_[kinds, [kinds[:4].sum(0)]]

    def write(path, sizes):
        means = 1000 * np.repeat(kinds / kinds.sum(1, keepdims=True), sizes, axis=0)
        x = pd.DataFrame(rng.negative_binomial(4, 4 / (4 + means)))
        return write_10x(path, x.add_prefix("g").rename(index=str))

    run("fit", write("x.h5", [2000, 300, 100, 30, 0, 0]), "-k 4 -o run", weights)
    assert "warning" not in run("project run --novelty -o known.tsv", write("known.h5", [100] * 4 + [0, 0])).stderr
    assert tsv("known.tsv").is_novel.mean() < 0.02
    assert (
        "explain 100 of 100 cells badly"
        in run("project run --novelty -o new.tsv", write("new.h5", [0] * 4 + [50, 50])).stderr
    )
    found = tsv("new.tsv")
    assert found.unexplained[:50].min() > 0.2 > found.unexplained[50:].max() and found.novelty[50:].min() > 0.99
    run("project run/F.parquet new.h5 --novelty -o table.tsv")
    assert "--novelty" in run("project run new.h5 -o bare.tsv").stderr and list(tsv("bare.tsv"))[-1] == "counts"
    assert tsv("table.tsv").novelty.isna().all() and list(tsv("table.tsv").is_novel) == [True] * 50 + [False] * 50
