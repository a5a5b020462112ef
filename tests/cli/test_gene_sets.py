"""Topics that gene sets guide."""

import itertools
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import HOSTILE, ROOT, STOPPED, bits, refused, run, summary, table, write_10x
from guiding import FAINT, GENES, KINDS, SETS, guided, planted, write_sets

TOPIC = {name: f"k{KINDS + 1 + place}" for place, name in enumerate(SETS)}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guided")
    planted().write_h5ad(folder / "x.h5ad")
    write_sets(folder / "sets.gmt")
    run("convert x.h5ad -o store", cwd=folder)
    said = run(f"fit store -k {KINDS} --gene-sets sets.gmt --weights balanced -o run", cwd=folder).stderr
    (folder / "said.txt").write_text(said)
    return folder


@pytest.fixture
def fitted(study):
    shutil.copytree(study / "run", "run")


def correlation(folder, topic, truth):
    return np.corrcoef(table(folder, "L")[topic], truth)[0, 1]


def test_each_set_gets_its_topic_and_its_verdict(study):
    found = guided(study / "run")
    assert found.topic.to_dict() == TOPIC
    assert list(found.verdict) == ["supported", "absent", "too few genes", "supported", "supported"]
    assert list(found.supported) == [True, False, False, True, True]
    said = (study / "said.txt").read_text()
    assert all(text in said for text in ["do not support", "absent (k6)", "short (k7)", "one program"])
    assert "explain no counts" not in said and "drifted" not in said


def test_a_faint_program_is_found_with_its_unnamed_genes_and_without_the_wrong_ones(study):
    assert correlation(study / "run", TOPIC["faint"], planted().obs.usage) > 0.9
    genes = pd.read_csv(study / "run/guided-genes.tsv", sep="\t").query("gene_set == 'faint'").groupby("fate").name
    assert set(genes.get_group("kept")) >= set(FAINT[:25])
    assert len(set(genes.get_group("dropped")) & set(GENES[500:505])) >= 4
    assert len(set(genes.get_group("taken up")) ^ set(FAINT[25:])) <= 1
    assert set(table(study / "run", "F")[TOPIC["faint"]].nlargest(40).index) == set(FAINT)


def test_no_cell_uses_a_set_that_is_not_supported_and_its_topic_is_the_set(study):
    usages, topics = table(study / "run", "L"), table(study / "run", "F")
    assert not usages[[TOPIC["absent"], TOPIC["short"]]].to_numpy().any()
    assert set(topics.index[topics[TOPIC["absent"]] > 0]) == set(SETS["absent"])
    assert np.allclose(usages.sum(axis=1), 1) and np.allclose(topics.sum(), 1)
    rates = table(study / "run", "H").to_numpy() @ table(study / "run", "W").to_numpy().T
    assert np.allclose(rates / rates.sum(axis=1, keepdims=True), usages.to_numpy() @ topics.to_numpy().T, rtol=1e-4)


def test_sets_of_one_program_share_its_usage_equally(study):
    usages = table(study / "run", "L")
    assert usages[TOPIC["faint"]].equals(usages[TOPIC["twin"]])
    assert guided(study / "run").same_as["faint"] == TOPIC["twin"]


def test_a_set_that_a_free_topic_covers_follows_its_cells_and_names_that_topic(study):
    is_marked = planted().obs.kind == KINDS - 1
    assert correlation(study / "run", TOPIC["markers"], is_marked) > 0.9
    assert correlation(study / "run", guided(study / "run").covered_by["markers"], is_marked) > 0.9
    assert guided(study / "run").covered_by["faint"] == ""


def test_overlapping_sets_of_different_programs_each_follow_their_own():
    data = planted()
    rng = np.random.default_rng(1)
    second = (rng.random(data.n_obs) < 0.1) * rng.uniform(0.4, 1, data.n_obs)
    data.X = sp.csr_matrix(data.X + rng.poisson(1.5 * np.outer(second, np.isin(GENES, GENES[25:65]))))
    data.write_h5ad("x.h5ad")
    write_sets("sets.gmt", {"first": FAINT, "second": GENES[25:65]})
    run(f"fit x.h5ad -k {KINDS} --gene-sets sets.gmt -o run")
    assert correlation("run", "k5", data.obs.usage) > 0.85 and correlation("run", "k6", second) > 0.85


def test_a_set_that_only_shares_genes_with_a_program_s_own_set_is_not_supported(study):
    write_sets("sets.gmt", {"other": [*FAINT[:18], *GENES[300:325]], "own": FAINT})
    run("fit", study / "store", f"-k {KINDS} --gene-sets sets.gmt -o run")
    assert list(guided("run").verdict) == ["borrowed", "supported"]


def test_random_sets_are_not_supported_and_leave_the_free_topics_as_they_are(study):
    rng = np.random.default_rng(0)
    sizes = enumerate([5, 10, 30, 100] * 10)
    write_sets("sets.gmt", {f"set{at}": rng.choice(GENES[130:], size, replace=False) for at, size in sizes})
    run("fit", study / "store", f"-k {KINDS} --gene-sets sets.gmt -o run")
    run("fit", study / "store", f"-k {KINDS} -o free")
    assert not guided("run").supported.any()
    assert np.allclose(table("run", "L").iloc[:, :KINDS], table("free", "L"), atol=0.01)


def test_long_sets_are_absent_from_many_cells_of_pure_noise():
    """A cell's residuals sum to zero, which ties every gene to a score that has most of them."""
    values = np.random.default_rng(0).poisson(3, (30_000, 100))
    write_10x("x.h5", pd.DataFrame(values, columns=GENES[:100]).add_prefix("cell", axis=0))
    write_sets("sets.gmt", {str(size): GENES[:size] for size in [30, 60, 95, 100]})
    run("fit x.h5 -k 1 --gene-sets sets.gmt -o run")
    assert set(guided("run").verdict) == {"absent"} and guided("run").evidence.abs().max() < 3.5


def test_a_set_that_a_fixed_topic_covers_is_referred_to_that_topic(study):
    run("fit", study / "store", f"-k {KINDS} -o free")
    said = run(
        "fit", study / "store", f"-k {KINDS} --fixed-topics free/F.parquet -o run --gene-sets", study / "sets.gmt"
    )
    markers = guided("run").loc["markers"]
    assert (markers.verdict, markers.supported) == ("in a fixed topic", False) and "fixed topics hold" in said.stderr
    assert correlation("run", markers.covered_by, planted().obs.kind == KINDS - 1) > 0.9


def test_repeated_and_unsupported_sets_change_no_analysis_of_the_other_topics(study):
    pd.DataFrame({"sample": range(8), "arm": list("ab") * 4}).to_csv("sheet.csv", index=False)
    once = {"markers": GENES[100:130]}
    for name, sets in [("once", once), ("often", {**once, "absent": SETS["absent"], "again": GENES[100:130]})]:
        run("fit", study / "store", f"-k {KINDS} -o", name, "--gene-sets", write_sets("sets.gmt", sets))
        run("contrast", name, f"--by arm --sample sample --sample-table sheet.csv -o {name}-effects.tsv")
        run("describe", name, f"-o {name}-topics.tsv")
    for kind, columns in [
        ("effects", ["effect", "p", "fdr"]),
        ("topics", ["kind", "leading", "evidence", "top_genes"]),
    ]:
        once, often = (pd.read_csv(f"{name}-{kind}.tsv", sep="\t", index_col="topic") for name in ["once", "often"])
        pd.testing.assert_frame_equal(often.loc[once.index, columns], once[columns], rtol=1e-3)
        assert often.loc["k7", columns].equals(often.loc["k5", columns])


def test_a_donor_s_effect_on_a_set_is_no_program_once_batches_are_allowed_for():
    data = planted()
    is_raised = np.outer(data.obs.donor == "1", np.isin(GENES, SETS["absent"]))
    data.X = sp.csr_matrix(data.X + np.random.default_rng(1).poisson(1.5 * is_raised))
    data.write_h5ad("x.h5ad")
    words = ["fit x.h5ad -k", KINDS, "--gene-sets", write_sets("sets.gmt")]
    run(*words, "-o plain")
    run(*words, "--batch donor -o run")
    assert guided("plain").supported["absent"] and not guided("run").supported["absent"]
    assert correlation("run", TOPIC["faint"], data.obs.usage) > 0.9


def test_the_topic_is_the_same_with_twenty_times_the_cells(study):
    data = planted(24_000)
    data.write_h5ad("x.h5ad")
    run(f"fit x.h5ad -k {KINDS} --weights balanced -o run --gene-sets", study / "sets.gmt")
    few, many = guided(study / "run"), guided("run")
    assert many.verdict.equals(few.verdict) and correlation("run", TOPIC["faint"], data.obs.usage) > 0.9
    assert many.share["faint"] == pytest.approx(few.share["faint"], rel=0.25)


def test_a_weaker_prior_lets_the_topic_follow_the_counts_more(study):
    words = ["fit", study / "store", "-k", KINDS, "--gene-sets", study / "sets.gmt"]
    run(*words, "-o firm --gene-set-strength 1000")
    run(*words, "-o loose --gene-set-strength 1")
    assert summary("loose")["loglik"] > summary("firm")["loglik"] + 10
    refused(*words, "-o firm", naming=["gene-set-strength was 1000, now 200"])


def test_stops_anywhere_give_the_same_bits_without_the_file_and_can_be_exported(study):
    shutil.copy(study / "sets.gmt", "sets.gmt")
    flags = f"-k {KINDS} --gene-sets sets.gmt --weights balanced --batch donor --fix k1 --fixed-topics"
    words = ["fit", study / "store", flags, study / "run/F.parquet", "--max-iterations 3 -o"]
    run(*words, "whole --threads 1")
    run(*words, "run --max-time 0", code=STOPPED)
    Path("sets.gmt").unlink()
    for attempt in itertools.count():
        done = run(f"resume run --max-time {attempt / 500} --threads {1 + attempt % 3}", code=None)
        if done.returncode != STOPPED:
            assert done.returncode == 0, done.stderr
            break
        if attempt % 5 == 0:
            run("export run -o L.tsv --force")
            assert pd.read_csv("L.tsv", sep="\t")[TOPIC["faint"]].any()
    assert attempt > 3 and bits("run") == bits("whole") and guided("run").equals(guided("whole"))


def test_projecting_the_fitted_cells_gives_their_usages_back(study):
    run("project", study / "run", study / "store", "-o again.parquet")
    again, usages = table(".", "again"), table(study / "run", "L")
    assert np.allclose(again[usages.columns], usages, atol=0.01)
    assert not again[TOPIC["absent"]].any() and again[TOPIC["faint"]].equals(again[TOPIC["twin"]])


def test_analyses_name_the_guided_topics_and_leave_out_those_that_no_cell_uses(fitted):
    done = run("describe run -o topics.tsv")
    assert "k6 absent: not supported" in done.stdout and "no evidence" not in done.stdout + done.stderr
    topics = pd.read_csv("topics.tsv", sep="\t", index_col="gene_set")
    assert set(topics.top_genes["faint"].split(", ")) < set(FAINT)
    assert topics.top_genes["faint"] == topics.top_genes["twin"]
    pd.DataFrame({"sample": range(8), "arm": list("ab") * 4}).to_csv("sheet.csv", index=False)
    run("contrast run --by arm --sample sample --sample-table sheet.csv -o effects.tsv")
    effects = pd.read_csv("effects.tsv", sep="\t")
    assert set(topics.topic) - set(effects.topic) == {TOPIC["absent"], TOPIC["short"]} and effects.p.notna().all()
    run("compare run run/F.parquet -o comparison")
    run("export run -o study --format cnmf")
    (reference,) = Path().glob("study*/**/*starcat*") if Path("study").is_dir() else Path().glob("study*starcat*")
    assert list(pd.read_csv(reference, sep="\t", index_col=0).index) == [f"GEP{at}" for at in [1, 2, 3, 4, 5, 9]]


def test_names_of_sets_stay_text_and_an_export_restores_the_tables(study):
    write_sets("sets.gmt", {HOSTILE: SETS["faint"], "=1+1": SETS["absent"]})
    run("fit", study / "store", f"-k {KINDS} --gene-sets sets.gmt -o run")
    assert list(guided("run").index) == [HOSTILE, "'=1+1"]
    run("report run")
    page = Path("run/report.html").read_text()
    assert "k6 =1+1" in page and "Gene sets that guide topics" in page and HOSTILE not in page
    run("export run -o fitted.h5ad")
    run("restore fitted.h5ad -o restored")
    assert all(
        Path("restored", name).read_text() == Path("run", name).read_text()
        for name in summary("run")["files"]
        if "guided" in name
    )


def test_bad_sets_and_options_are_refused_and_a_user_s_table_is_spared(study):
    words = ["fit", study / "store", "-k 2 -o run --gene-sets"]
    refused(*words, write_sets("mouse.gmt", {"a": ["Cd3e", "Cd4"]}), naming=["mouse.gmt", "Cd3e", "G0"])
    refused(*words, "missing.gmt", naming=["missing.gmt"])
    refused(*words, write_sets("all.gmt", {str(at): FAINT[:5] for at in range(4095)}), naming=["4095 gene sets"])
    for flags in ["--schedule em:1", "--prior-shape 2", "--gene-set-strength 0"]:
        assert run(*words, study / "sets.gmt", flags, code=None).returncode in (1, 2)
    run("fit", study / "store", "-k 3 -o run")
    Path("run/guided.tsv").write_text("mine")
    refused(*words, study / "sets.gmt", "--force", naming=["guided.tsv"])
    run("fit", study / "store", "-k 2 -o run --force")
    assert Path("run/guided.tsv").read_text() == "mine"


@pytest.mark.parametrize("state", ["searching", "iterating"])
def test_a_run_of_the_first_release_with_gene_sets_goes_on(state):
    """`fit store -k 2 --gene-sets sets.gmt` was stopped before the sets were judged, and after."""
    with tarfile.open(ROOT / "tests/fixtures/v5/guided.tar.xz") as archive:
        archive.extractall(filter="data")
    run("resume", state, "--store store")
    assert list(guided(state).supported) == [True, False] and summary(state)["converged"]
