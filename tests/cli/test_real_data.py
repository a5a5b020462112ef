"""Real data and reference values, which live outside the repository."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import PROGRAM, ROOT, SHARED, info, needs_shared, progress, refused, run, summary, table
from guiding import guided

pytestmark = needs_shared
DATA, WILD = SHARED / "data", SHARED / "wild"
FILES = {"pbmc": "pbmc.h5", "mcf7": "mcf7.parquet", "newsgroups": "newsgroups.parquet"}


def rows(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False).to_dict("records") if path.exists() else []


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for name, file in FILES.items():
        run("convert", DATA / file, "-o", folder / name)
    return folder


@pytest.fixture(scope="module")
def pbmc_run(stores):
    run("fit", stores / "pbmc", "-k 6 -o", stores / "run")
    return stores / "run"


def reference(data, method):
    return pd.DataFrame(rows(DATA / "reference-traces.tsv")).query("data == @data and method == @method")


@pytest.mark.parametrize("data", FILES)
@pytest.mark.parametrize("method", ["em", "cd", "em+ex", "cd+ex"])
def test_traces_match_fasttopics(stores, data, method):
    expected, shape = reference(data, method), info(stores / data)
    k = expected.k.iloc[0]
    for name, count, a in [("h.tsv", shape["cells"], 389), ("w.tsv", shape["features"], 577)]:
        i, topic = np.arange(1, count + 1)[:, None], np.arange(k)
        np.savetxt(name, 0.1 + (i * (topic + 1) * a + 7 * i**2 + 13 * topic**2) % 1009 / 1009, delimiter="\t")
    schedule = f"--schedule em:10,{method}:{len(expected) - 10}"
    run("fit", stores / data, "-o run --precision f64 --init-h h.tsv --init-w w.tsv -k", k, schedule)
    errors = {
        name: np.abs(progress("run")[name] / expected[name].to_numpy() - 1).max() for name in expected.columns[4:]
    }
    print(data, method, errors)
    # docs/method.md explains the KKT column.
    assert errors.pop("kkt") < 1e-4 and max(errors.values()) < 1e-6, errors


def test_pbmc_packs_within_two_bytes_a_nonzero(stores):
    found = info(stores / "pbmc")
    assert (found["cells"], found["features"], found["nonzeros"]) == (3774, 16791, 2702861)
    assert max(found["row_bytes"], found["column_bytes"]) <= 2.0 * found["nonzeros"]


@pytest.mark.parametrize(("data", "k"), [("pbmc", 6), ("newsgroups", 10)])
def test_the_default_s_median_beats_the_reference(stores, data, k):
    for seed in range(1, 6):
        run("fit", stores / data, "-k", k, "--seed", seed, "-o", seed)
    assert np.median([summary(str(seed))["loglik"] for seed in range(1, 6)]) >= reference(data, "cd+ex").loglik.iloc[-1]


def test_every_seed_passes_the_best_optimum_known_of_stimulated_blood_cells():
    for seed in range(1, 4):
        run("fit", DATA / "kang_ctrl_stim.h5ad", "-k 8 --seed", seed, "-o", seed)
        assert summary(str(seed))["loglik"] > -1_693_963


def test_the_race_finds_an_optimum_that_the_stand_in_ranks_low():
    run("fit", DATA / "aml_vangalen.h5ad", "-k 20 --seed 4 --tolerance 200 -o run")
    assert summary("run")["loglik"] > -50_663_515 - 0.05 * 12_811


def test_newsgroups_end_above_the_first_release_s_best_of_four_seeds(stores):
    run("fit", stores / "newsgroups", "-k 10 -o run")
    assert summary("run")["loglik"] > -12_393_270


def test_the_default_is_right_on_deep_counts(stores):
    run("fit", stores / "mcf7", "-k 3 -o default")
    run("fit", stores / "mcf7", "-k 3 -o long --precision f64 --schedule em:10,cd+ex:400")
    assert summary("default")["loglik"] == pytest.approx(summary("long")["loglik"], abs=1)


def test_the_default_does_not_circle_on_tiled_columns_sorted_by_cell_type():
    with h5py.File(DATA / "pbmc.h5") as file:
        cells = sp.csr_matrix(tuple(file["matrix"][name][:] for name in ["data", "indices", "indptr"]))
    x = cells[np.repeat(np.arange(cells.shape[0]), 12)].tocoo()
    thinned = np.random.default_rng(0).binomial(x.data, 0.6)
    pd.DataFrame({"cell": x.row, "gene": x.col, "count": thinned})[thinned > 0].to_parquet("x.parquet")
    run("fit x.parquet -k 6 -o run")
    run("fit x.parquet -k 6 -o more --schedule cd:10 --init-h run/H.parquet --init-w run/W.parquet")
    assert summary("run")["converged"] and (progress("run").loglik.diff() == 0).mean() < 0.3
    assert summary("more")["loglik"] - summary("run")["loglik"] < 3 * summary("run")["settings"]["tolerance"]


def test_the_mcf7_finding_is_reproduced():
    script = [sys.executable, ROOT / "scripts" / "mcf7.py", DATA / "mcf7.parquet", "--program", PROGRAM]
    output = subprocess.run(script, capture_output=True, text=True, check=True).stdout
    print(output)
    assert "reproduced" in output


def topic_of(folder, subpop):
    labels = pd.read_csv(DATA / "pbmc_cells.csv", index_col="cell").subpop
    return table(folder, "L").groupby(labels).mean().loc[subpop].idxmax()


def test_known_markers_rank_high(pbmc_run):
    run("markers", pbmc_run, "-o markers.tsv")
    markers = pd.read_csv("markers.tsv", sep="\t").set_index(["topic", "name"])["rank"].sort_index()
    assert markers[topic_of(pbmc_run, "B cell"), "CD79A"].min() <= 10
    assert min(markers[topic_of(pbmc_run, "NK cell"), gene].min() for gene in ["NKG7", "GNLY"]) <= 10


def test_a_marker_that_topics_share_is_among_the_top_genes(pbmc_run):
    run("markers", pbmc_run, "-o markers.tsv")
    ranks = pd.read_csv("markers.tsv", sep="\t").set_index(["topic", "name"]).rank_score.sort_index()
    for subpop, genes in {"CD14+": ["CD14", "LYZ"], "B cell": ["CD79A", "MS4A1"], "NK cell": ["NKG7", "GNLY"]}.items():
        assert max(ranks[topic_of(pbmc_run, subpop), gene].min() for gene in genes) <= 30, subpop


def test_balanced_weights_give_the_rare_cells_of_the_pancreas_their_topics():
    run("fit", DATA / "baron_human.h5ad", "-k 12 -o run --weights balanced")
    kinds = pd.get_dummies(table("run", "cells").cell_type).pipe(lambda own: own.loc[:, own.sum() >= 10])
    assert np.corrcoef(kinds.T, table("run", "L").T)[: kinds.shape[1], kinds.shape[1] :].max(1).min() > 0.7


def test_held_out_b_cells_project_onto_the_b_cell_topic(pbmc_run):
    assert "16791 of the input's 16791" in run("project", pbmc_run, DATA / "pbmc_test.h5", "-o new.tsv").stderr
    cells = pd.read_csv("new.tsv", sep="\t", index_col="cell")
    is_b = cells.index.str.endswith("b_cells")
    share = cells[topic_of(pbmc_run, "B cell")]
    assert len(cells) == 100 and np.isfinite(cells).all().all()
    assert share[is_b].min() > 0.4 and share[~is_b].median() < 0.05


def test_the_interferon_topic_is_named_and_rises_with_stimulation():
    run("fit", DATA / "kang_ctrl_stim.h5ad", "-k 8 -o run")
    run("enrich run -o sets.tsv --gene-sets", DATA / "hallmark.gmt")
    run("contrast run --by condition --sample batch -o contrast.tsv")
    best = pd.read_csv("sets.tsv", sep="\t").sort_values("p").iloc[0]
    effect = pd.read_csv("contrast.tsv", sep="\t", index_col="topic").loc[best.topic]
    assert "INTERFERON" in best.gene_set and best.fdr < 1e-10
    assert effect.level == "stim" and effect.effect > 2 and effect.p < 0.05


@pytest.mark.parametrize("row", rows(WILD / "manifest.tsv"), ids=lambda row: f"{row['path']}:{row['element']}")
def test_wild_files_give_the_manifest_s_figures(row):
    words = ["convert", WILD / row["path"], "-o store --feature-type all"]
    remedies = {
        "refuse-molecule-info": "filtered_feature_bc_matrix.h5",
        "refuse-parquet-ranks": "rank tokens",
        "parquet-gene-table": "--features",
    }
    if row["kind"] in remedies:
        return refused(*words, naming=[row["path"], remedies[row["kind"]]])
    if "multigenome" in row["kind"]:
        refused(*words, naming=["--genome", row["element"]])
        words.append(f"--genome {row['element']}")
    if "h5ad" in row["kind"]:
        words.append(f"--layer {row['element']}")
    if "NEGATIVE" in row["notes"]:
        return refused(*words, "--allow-fractional", naming=["negative", row["first_cell"]])
    if row["whole_numbers"] == "no":
        refused(*words, naming=["fractional", "--allow-fractional"])
        words.append("--allow-fractional")
    run(*words)
    found = info("store")
    for figure in ["cells", "features", "nonzeros", "total"]:
        assert found[figure] == pytest.approx(float(row[figure]), rel=1e-9)
    assert found["first_feature"] == row["first_feature"]
    assert row["first_cell"] in (found["first_cell"], "(none)")


def test_antibodies_are_left_out_by_default():
    assert "10 Antibody Capture" in run("convert", WILD / "scarf/1K_pbmc_citeseq.h5", "-o store").stderr
    assert (info("store")["features"], info("store")["total"]) == (36601, 6954542)


def test_a_large_fit_ends_once_its_proportions_are_still_unless_a_tolerance_is_given(stores):
    words = ["fit", stores / "pbmc", "-k 186 --init random --max-iterations 1 -v -o"]
    assert "stopped moving" in run(*words, "default").stderr and summary("default")["movement"] > 0.028
    tolerance = summary("default")["settings"]["tolerance"]
    assert "stopped moving" not in run(*words, "asked --tolerance", tolerance).stderr
    assert "movement" not in summary("asked")
    assert "stopped moving" not in run("resume default -v --max-iterations 2 --tolerance", tolerance).stderr


def test_a_topic_that_only_single_cells_show_is_rated_as_stable():
    """Sums of similar cells hide how glucagon varies among alpha cells."""
    run("fit", DATA / "baron_human.h5ad", "-k 40 --max-iterations 5 -o run")
    glucagon = table("run", "F").loc["GCG"].to_numpy()
    assert glucagon.max() > 0.3 and summary("run")["topic_stability"][glucagon.argmax()] > 0.8


def test_of_the_hallmark_sets_interferon_is_supported_in_stimulated_blood_and_rises_with_it():
    blood = DATA / "kang_ifnb_8donors.h5ad"
    run("fit", blood, "-k 12 --weights balanced -o run --gene-sets", DATA / "hallmark.gmt")
    sets = guided("run").rename(lambda name: name.removeprefix("HALLMARK_"))
    assert sets.supported["INTERFERON_ALPHA_RESPONSE"]
    assert not sets.supported[["SPERMATOGENESIS", "PANCREAS_BETA_CELLS", "MYOGENESIS"]].any()
    means = table("run", "L")[sets.topic["INTERFERON_ALPHA_RESPONSE"]].groupby(table("run", "cells").condition).mean()
    assert means["stim"] > 10 * means["ctrl"]


def test_a_plain_fit_warns_of_sparse_peaks_but_not_of_blood_cells(stores):
    flags = "--init random --max-iterations 1 -o"
    assert "--variational" in run("fit", DATA / "atac_snareseq.h5ad", "-k 20", flags, "peaks").stderr
    assert "too sparse" not in run("fit", stores / "pbmc", "-k 6", flags, "blood").stderr


def test_a_variational_fit_of_thinned_cells_predicts_held_out_counts():
    script = [sys.executable, SHARED / "bench/predict.py", PROGRAM, DATA / "merfish_mpoa_cells.h5ad", "0.1"]
    said = subprocess.run([*script, "-k", "12", "--variational"], capture_output=True, text=True, check=True).stdout
    scores = dict(zip(said.split()[::2], map(float, said.split()[1::2]), strict=True))
    assert scores["gain"] > 0.36 and scores["recovery"] > 0.6
