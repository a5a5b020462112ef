"""The functions, as a scanpy user calls them."""

import gc
import inspect
import pickle
import re
from datetime import timedelta
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import topicstream
from common import HOSTILE, run
from topicstream import _options


def test_scanpy_takes_the_result_and_writes_it(adata):
    import scanpy as sc

    fit = topicstream.fit(adata, k=3, batch="donor", seed=1)
    # The usual method would first compile UMAP, and finds the same neighbours.
    sc.pp.neighbors(adata, use_rep="X_topics", method="gauss")
    adata.write_h5ad("cells.h5ad")
    back = sc.read_h5ad("cells.h5ad")
    cells, neighbours = back.obsp["distances"].nonzero()
    assert np.mean(back.obs["type"].to_numpy()[cells] == back.obs["type"].to_numpy()[neighbours]) > 0.8
    run("export", fit.path, "-o export.h5ad")
    exported = ad.read_h5ad("export.h5ad")
    assert np.array_equal(back.obsm["X_topics"], exported.obsm["X_topics"])
    assert np.array_equal(back.varm["topics"], exported.varm["topics"])
    assert np.array_equal(back.varm["topic_multipliers"], exported.varm["topic_multipliers"])
    assert list(back.obsm["topic_batches"]["batch"]) == list(adata.obs["donor"])
    assert back.uns["topicstream"] == {**exported.uns["topicstream"], "run": str(fit.path)}


def test_copy_and_key_added(adata):
    before = adata.copy()
    copy = topicstream.fit(adata, 3, key_added="few", copy=True)
    assert adata.obs.equals(before.obs) and set(adata.obsm) == set(before.obsm) and not adata.uns
    assert np.array_equal(copy.obsm["X_few"], topicstream.Fit(copy, key="few").proportions)
    assert set(copy.varm) == {"few", "true_topics"}
    assert topicstream.markers(copy).equals(topicstream.markers(copy, key="few"))
    topicstream.fit(copy, 2, key_added="two")
    with pytest.raises(topicstream.InputError, match=r"choose `key` from \['few', 'two'\]"):
        topicstream.markers(copy)


def test_a_temporary_run_lasts_as_long_as_what_names_it(adata):
    path = topicstream.fit(own := adata.copy(), 3).path
    own = own[:100].copy()
    gc.collect()
    assert topicstream.verify(path)["finished"]
    del own
    gc.collect()
    assert not path.parent.exists()


def test_a_replaced_run_is_not_taken_for_the_anndata_s(adata):
    expected = topicstream.markers(topicstream.fit(adata, 3, out="run"))
    topicstream.fit(adata.X, 2, out="run", force=True)
    pd.testing.assert_frame_equal(topicstream.markers(adata), expected)
    with pytest.raises(topicstream.InputError, match="no longer holds this fit"):
        topicstream.resume(adata, iterations=1)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_what_is_left_out_keeps_its_place(adata):
    adata.var["gene_ids"] = [f"ENSG{number:011}" for number in range(adata.n_vars)]
    adata.var["feature_types"] = ["Antibody Capture"] * 4 + ["Gene Expression"] * (adata.n_vars - 4)
    adata.var_names = ["same"] * 8 + list(adata.var_names[8:])
    totals = np.asarray(adata.X[:, 4:].sum(axis=1)).ravel()
    with pytest.warns(topicstream.TopicstreamWarning, match="cells were left out") as caught:
        fit = topicstream.fit(adata, 3, min_counts=300, batch="donor")
    assert caught[0].filename == __file__
    assert np.array_equal(np.isnan(adata.obsm["X_topics"][:, 0]), totals < 300)
    assert not adata.varm["topics"][:4].any() and np.array_equal(adata.varm["topics"][4:], fit.topics)
    adata.write_h5ad("cells.h5ad")


def test_any_annotation_is_taken(adata):
    count = adata.n_obs
    adata.obs["mixed"] = [1, "a", None] * (count // 3)
    adata.obs["a/b"] = pd.array([1, None] * (count // 2), "Int64")
    adata.obs["nullable"] = pd.array([0.5, None] * (count // 2), "Float64")
    adata.obs["text"] = pd.array([HOSTILE, None] * (count // 2), "string")
    adata.obs["day"] = pd.Timestamp("2020-01-02")
    adata.obs["range"] = pd.cut(np.arange(count), 3)
    adata.obs["nothing"] = None
    adata.obs["plate/well"] = adata.obs["donor"]
    adata.obs.index.name = "type"
    cells = topicstream.fit(adata, 3, batch="plate/well").cells
    assert list(cells["mixed"][:2]) == ["1", "a"] and cells["text"].iloc[0] == HOSTILE
    assert cells["a_b"].isna().sum() == count // 2 and cells["range"].nunique() == 3


def test_out_resumes_to_the_same_bits_from_one_store(adata):
    options = {"k": 3, "batch": "donor", "schedule": "em:5,cd+ex:20"}
    with pytest.raises(topicstream.StoppedError):
        topicstream.fit(adata, out="run", max_time=timedelta(0), **options)
    continued = topicstream.fit(adata, out="run", **options)
    assert continued.proportions.equals(topicstream.fit(adata, **options).proportions)
    assert topicstream.fit(adata, out="run", **options).summary == continued.summary
    assert len(list(Path().glob("*.store"))) == 1
    topicstream.resume(adata, schedule="em:5,cd+ex:23")
    assert adata.uns["topicstream"]["iterations"] == len(continued.progress) == 28


def test_stores(adata):
    store = topicstream.convert(adata, "store", drop_patterns="gene1")
    assert store.equals(topicstream.info("store")) and store["features"] == 200 - 111
    assert topicstream.info(adata)["annotations"] == ["donor", "condition", "type"]
    fit = topicstream.fit(Path("store"), 3, batch=["donor", "condition"])
    assert topicstream.verify("store")["kind"] == "store" and topicstream.verify(fit)["finished"]
    assert np.allclose((fit.h @ fit.w.T).shape, (360, 89)) and fit.multipliers.shape == (89, 6)
    with (fit.path / "L.parquet").open("r+b") as file:
        file.write(b"x")
    with pytest.raises(topicstream.DamagedError) as caught:
        _ = fit.proportions
    assert caught.value.path == fit.path / "L.parquet"


def test_findings(adata):
    fit = topicstream.fit(adata, 3)
    markers = topicstream.markers(fit)
    best = markers.query("topic == 'k2'").nsmallest(15, "rank_shrunk")["feature"]
    Path("sets.gmt").write_text("\t".join(["planted", "", *best]))
    assert list(topicstream.enrich(adata, "sets.gmt").query("fdr < 0.01")["topic"]) == ["k2"]
    effects = topicstream.contrast(adata, by="condition", sample="donor")
    risen = np.corrcoef(adata.obsm["true_proportions"][:, 0], adata.obsm["X_topics"].T)[0, 1:].argmax()
    assert effects["effect"].idxmax() == risen and effects.attrs["reference"] == "control"
    assert "planted" in topicstream.report(adata, "report.html", group_by="type").read_text()
    adata.obs["condition"] = np.where(adata.obs["condition"] == "control", "treated", "control")
    assert np.allclose(topicstream.contrast(adata, "condition", "donor")["effect"], -effects["effect"])
    exported = topicstream.export(fit, "tables", factors=True)
    assert np.array_equal(exported.obsm["X_topics"], fit.proportions) and Path("tables/H.csv").exists()


def test_a_surplus_topic_has_no_evidence_and_markers_only_on_request(adata):
    topicstream.fit(adata, 4)
    with pytest.warns(UserWarning, match="no evidence"):
        surplus = topicstream.describe(adata).query("evidence < 5").index
    with pytest.warns(UserWarning, match="no evidence"):
        tables = [topicstream.markers(adata, all_topics=wanted) for wanted in [False, True]]
    scores = [table["score"][table["topic"].isin(surplus)] for table in tables]
    assert len(surplus) == 1 and (scores[0] == 0).all() and scores[1].max() > 0


def test_topics_pass_between_functions(adata):
    scores = topicstream.select_k(adata, range(2, 5), restarts=2, out="choice")
    assert list(scores.index[scores["recommended"]]) == [3] and scores["recurring"][3] == 3
    assert scores["cell_gain"][3] > scores["cell_gain"][2] + scores["difference_se"][2]
    fit = topicstream.fit(adata, 3)
    further = topicstream.fit(adata.copy(), 3, init_w="choice/topics-3.parquet")
    assert further.loglik == pytest.approx(fit.loglik, 1e-4)
    found = topicstream.compare([fit, topicstream.fit(adata.copy(), 3, seed=2), fit.topics.add_prefix("program ")])
    assert list(found.groups["support"]) == [3, 3, 3] and set(found.matches["source"]) == {0, 1, 2}
    assert topicstream.project(found.consensus, adata[:10].copy()).filter(regex=r"k\d").shape == (10, 3)
    held = topicstream.fit(adata.copy(), 3, fixed_topics=fit.topics, fix="k2")
    assert np.allclose(held.topics["k1"], fit.topics["k2"], atol=1e-6)
    assert topicstream.fit(adata.copy(), 3, init_labels=adata.obs[["type"]]).loglik == pytest.approx(fit.loglik, 1e-4)
    new = topicstream.project(adata, adata[:60, ::-1], transfer="type", copy=True)
    assert np.allclose(new.obsm["X_topics"], adata.obsm["X_topics"][:60], atol=0.01)
    assert np.mean(new.obs["topics_type"].astype(str) == new.obs["type"]) > 0.8


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"k": 0}, topicstream.OptionError, "`k`"),
        ({"k": -1}, topicstream.OptionError, "`k`"),
        ({"k": 2.5}, TypeError, "`k`"),
        ({"sede": 1}, TypeError, "'sede'"),
        ({"threads": 0}, topicstream.OptionError, "`threads`"),
        ({"top_features": 0}, topicstream.OptionError, "`top_features`"),
        ({"memory": "lots"}, topicstream.OptionError, "`memory`"),
        ({"memory": "2M"}, topicstream.MemoryLimitError, '`memory="'),
        ({"precision": "f16"}, topicstream.OptionError, "f64"),
        ({"schedule": "em:3", "restarts": 2}, topicstream.OptionError, "`restarts` cannot be combined with `schedule`"),
        (
            {"init": "random", "label_column": "type"},
            topicstream.OptionError,
            "`init` cannot be combined with `label_column`",
        ),
        ({"batch": "absent"}, topicstream.InputError, "donor"),
        ({"batch": np.zeros(3)}, topicstream.OptionError, "360 cells"),
        ({"layer": "counts"}, topicstream.InputError, "`layer`"),
        ({"data": np.full((9, 9), 0.5)}, topicstream.InputError, "`allow_fractional=True`"),
        ({"data": np.full((9, 9), "a")}, topicstream.InputError, "matrix of numbers"),
        ({"data": np.ones((0, 9))}, topicstream.InputError, "0 cells"),
        ({"data": {}}, TypeError, "AnnData"),
        ({"data": "absent.h5"}, FileNotFoundError, "absent.h5"),
        ({"out": "mine"}, FileExistsError, "mine"),
    ],
)
def test_errors_are_typed_and_name_python_s_arguments(options, error, words, adata):
    Path("mine").mkdir()
    Path("mine/L.parquet").write_text("the user's")
    with pytest.raises(error) as caught:
        topicstream.fit(**{"data": adata, "k": 3, **options})
    assert words in str(caught.value) and "--" not in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_other_settings_need_force(adata):
    topicstream.fit(adata, 3, out="run")
    with pytest.raises(topicstream.DifferentSettingsError, match="(?s)`k` was 3, now 2.*`force=True`"):
        topicstream.fit(adata, 2, out="run")


def test_every_command_and_flag_has_its_like(adata):
    commands = re.findall(r"\n  (\S+)", run("--help").stdout.split("Commands:")[1].split("\n\n")[0])
    assert {name.replace("-", "_") for name in commands} - set(dir(topicstream)) == {"completions", "help"}
    assert all(inspect.getdoc(getattr(topicstream, name)) for name in topicstream.__all__)
    flags = {word[2:].replace("-", "_") for word in run("fit --help").stdout.split() if word.startswith("--")}
    known = {*_options.Fitting.__annotations__, *inspect.signature(topicstream.fit).parameters}
    unknown = {flag for flag in flags if flag.isidentifier() and not {flag, flag + "s"} & known}
    assert unknown == {"topics", "output", "quiet", "verbose", "help", "mpi"}
    assert topicstream.fit(adata, 3, **dict.fromkeys(_options.Fitting.__annotations__)).converged


def test_a_sample_sheet_and_collections_as_python_objects(adata):
    topicstream.fit(adata, 3, out="run")
    expected = topicstream.contrast(adata, "condition", "donor")
    sheet = adata.obs[["donor", "condition"]].drop_duplicates()
    stages = np.where(sheet["condition"] == "control", "pre", "post")
    sheet = sheet.assign(stage=pd.Categorical(stages, ["elsewhere", "pre", "post"], ordered=True), site="x")
    for table in [sheet, sheet.set_index("donor").rename_axis(None), sheet.set_index(["site", "donor"])]:
        found = topicstream.contrast(adata, "stage", "donor", sample_table=table, min_cells=2)
        assert found.attrs["reference"] == "pre" and np.allclose(found["low"], expected["low"])
    assert set(topicstream.contrast(adata, "condition", "donor", within="type")["group"]) == set(adata.obs["type"])
    genes = topicstream.markers(adata).query("topic == 'k1' and rank_score <= 20")["name"].tolist()
    topicstream.enrich(adata, {"FIRST": genes, "HALF": genes[::2]})
    topicstream.enrich(adata, {"SECOND": genes}, collection="mine")
    assert "gene sets: FIRST and 1 more</th><th>gene sets: mine" in topicstream.report(adata, "page.html").read_text()
    new = topicstream.project(adata, adata[:50], key_added="new", novelty=True, copy=True)
    assert new.obs["new_is_novel"].dtype == bool and new.obs["new_is_novel"].sum() < 5
