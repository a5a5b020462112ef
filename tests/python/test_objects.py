"""A fitted AnnData is complete, and is read as it is now."""

import gc
import pickle
import shutil
import tarfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import topicstream
from common import ROOT, refused, run, table
from pandas.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("ignore:this result is for a subset", "ignore:.*names are not unique")


def effects(adata):
    """A contrast, computed from the AnnData by hand."""
    means = (
        pd.DataFrame(adata.obsm["X_topics"])
        .groupby([adata.obs[name].to_numpy() for name in ["condition", "donor"]])
        .mean()
    )
    odds = np.log2((means + 0.001) / (1.001 - means))
    return (odds.loc["treated"].mean() - odds.loc["control"].mean()).to_numpy()


def rates(markers):
    return markers.pivot(index="feature", columns="topic", values="rate")


def without_folders():
    for folder in [Path("run"), *Path().glob("*.store")]:
        shutil.rmtree(folder)


def normalise(adata):
    adata.X = sp.csr_matrix(np.log1p(adata.X.toarray()))


@pytest.mark.parametrize("model", [{}, {"batch": ["donor", "condition"], "weights": "balanced"}], ids=["plain", "full"])
@pytest.mark.parametrize("form", ["h5ad", "zarr", "pickle"])
def test_a_saved_anndata_needs_no_folder(form, model, adata):
    fit = topicstream.fit(adata, 3, **model, out="run", min_counts=150, drop_patterns="gene1$")
    markers, h, progress = topicstream.markers(fit), fit.h, fit.progress
    projected = topicstream.project(fit, adata[:20].copy(), transfer="type")
    without_folders()
    if form == "pickle":
        back = pickle.loads(pickle.dumps(adata))
    else:
        getattr(adata, f"write_{form}")("saved")
        back = getattr(ad, f"read_{form}")("saved")
    assert_frame_equal(topicstream.markers(back), markers, rtol=1e-4, atol=1e-4)
    assert_frame_equal(topicstream.Fit(back).h, h)
    assert_frame_equal(topicstream.Fit(back).progress, progress)
    assert_frame_equal(topicstream.project(back, adata[:20].copy(), transfer="type"), projected)
    best = markers.query("topic == 'k2'").nsmallest(15, "rank_shrunk")["feature"]
    topicstream.enrich(back, {"planted": best})
    page = topicstream.report(back, "report.html").read_text()
    assert "planted" in page and "subset" not in page
    if form != "pickle":
        run("restore saved -o restored")
        run("markers restored")
        assert_frame_equal(pd.read_parquet("restored/markers.parquet"), markers, rtol=1e-4, atol=1e-4)
        refused("restore saved -o restored", naming=["--force"])


@pytest.mark.parametrize("seed", range(6))
def test_results_stay_with_their_cells_in_any_subset_and_order(seed, adata):
    rng = np.random.default_rng(seed)
    adata.obs_names = [f"c{number}" for number in rng.integers([5, 300, 10**9][seed % 3], size=adata.n_obs)]
    topicstream.fit(adata, 3, batch="donor" if seed % 2 else None)
    part = adata[rng.permutation(adata.n_obs)[:250]][:, rng.permutation(adata.n_vars)].copy()
    part.obs_names = [f"renamed {name}" for name in part.obs_names]
    with pytest.warns(topicstream.TopicstreamWarning, match="subset: 250 of the 360 fitted cells"):
        found = topicstream.contrast(part, "condition", "donor")
    assert np.allclose(found["effect"], effects(part)) and found.attrs["subset"] == "250 of the 360 fitted cells"
    restored = topicstream.Fit(part)
    assert np.array_equal(restored.proportions, part.obsm["X_topics"]) and list(restored.cells.index) == list(
        part.obs_names
    )
    # The same cells in the fit's order have the same markers.
    ordered = part[np.argsort(part.obsm["X_topics"][:, 0])].copy()
    assert_frame_equal(rates(topicstream.markers(part)), rates(topicstream.markers(ordered)), rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_annotating_is_right_or_refused(seed, adata):
    rng = np.random.default_rng(seed)
    names = [rng.integers(200, size=adata.n_obs), np.arange(adata.n_obs), 1000 + np.arange(adata.n_obs)][seed % 3]
    adata.obs_names = names.astype(str)
    fit = topicstream.fit(adata, 3, min_counts=300 * (seed % 2))
    rows = [np.arange(360), rng.permutation(360), np.arange(200), rng.permutation(360)[:200]][seed // 3]
    other = adata[rows].copy()
    expected = other.obsm.pop("X_topics")
    if seed % 3 == 1:
        other.obs_names = np.arange(len(rows)).astype(str)
    try:
        fit.annotate(other)
    except topicstream.InputError as error:
        assert seed >= 3 and seed % 3 < 2 and ("repeat" in str(error) or "no names" in str(error))
    else:
        assert np.array_equal(other.obsm["X_topics"], expected, equal_nan=True)


def test_slides_with_the_same_barcodes_are_told_apart_by_their_sample(adata):
    adata.obs_names = [f"spot{number % 180}" for number in range(360)]
    adata.obs = pd.DataFrame({"sample": np.repeat(["a", "b"], 180)}, adata.obs_names)
    fit = topicstream.fit(adata, 3)
    swapped = adata[np.roll(np.arange(360), 180)].copy()
    expected = swapped.obsm.pop("X_topics")
    fit.annotate(swapped)
    assert np.array_equal(swapped.obsm["X_topics"], expected)
    del swapped.obs["sample"]
    with pytest.raises(topicstream.InputError, match='^adata: the cell name "spot0" repeats'):
        fit.annotate(swapped)


@pytest.mark.parametrize("batch", [None, "donor"])
def test_leaving_out_features_does_not_change_the_rates_of_the_others(batch, adata):
    whole = rates(topicstream.markers(topicstream.fit(adata, 3, batch=batch)))
    part = adata[:, 120:].copy()
    part.var_names = part.var_names.str.upper()
    found = topicstream.markers(part)
    assert found.attrs["subset"] == "80 of the 200 fitted features"
    assert_frame_equal(
        rates(found).rename(index=str.lower), whole.loc[rates(found).index.str.lower()], rtol=0.02, atol=1e-5
    )


def test_markers_find_the_counts_wherever_they_have_gone(adata):
    topicstream.fit(adata, 3, out="run")
    part = adata[:200].copy()
    expected = topicstream.markers(part.copy())
    in_layer, in_raw = part.copy(), part.copy()
    in_layer.layers["doubled"], in_layer.layers["umis"], in_raw.raw = 2 * part.X, part.X.copy(), part.copy()
    for own in [in_layer, in_raw, part]:
        normalise(own)
    for own, name in [(in_layer, r"layers\['umis'\]"), (in_raw, "raw.X")]:
        with pytest.warns(topicstream.TopicstreamWarning, match=f"adata.{name} is taken for the counts"):
            assert_frame_equal(topicstream.markers(own), expected)
    with pytest.warns(topicstream.TopicstreamWarning, match="of all 360 cells"):
        assert_frame_equal(topicstream.markers(part), topicstream.markers("run"))
    with pytest.warns(topicstream.TopicstreamWarning, match="of all 360 cells"):
        assert "those of all 360 fitted cells" in topicstream.report(part, "report.html").read_text()
    without_folders()
    with pytest.raises(topicstream.InputError, match="^adata: has none of the raw counts"):
        topicstream.markers(part)
    assert np.allclose(topicstream.contrast(part, "condition", "donor")["effect"], effects(part))


def test_a_fit_of_raw_keeps_all_its_features(adata):
    adata.raw = adata.copy()
    adata = adata[:, 50:].copy()
    normalise(adata)
    fit = topicstream.fit(adata, 3, layer="raw", out="run")
    expected = topicstream.markers(fit)
    assert np.array_equal(adata.varm["topics"], fit.topics[50:])
    without_folders()
    adata.write_h5ad("saved.h5ad")
    assert_frame_equal(topicstream.markers(ad.read_h5ad("saved.h5ad")), expected)
    assert len(topicstream.markers(adata[:100])) == len(expected)


def test_a_subset_s_findings_stay_with_it(adata):
    topicstream.fit(adata, 3, out="run")
    part = adata[adata.obsm["X_topics"][:, 2] < 0.02].copy()
    topicstream.contrast(part, "condition", "donor")
    assert "Contrast by" not in topicstream.report(adata, "whole.html").read_text()
    with pytest.warns(topicstream.TopicstreamWarning, match="hardly use the topics"):
        page = topicstream.report(part, "part.html").read_text()
    assert "Contrast by" in page and page.count(f"subset: {part.n_obs} of the 360 fitted cells") == 2
    assert "subset" in topicstream.pl.heatmap(part, "donor").get_title(loc="right")


def test_a_contrast_is_shown_only_while_its_labels_hold(adata):
    topicstream.fit(adata, 3)
    topicstream.contrast(adata, "condition", "donor")
    adata.obs["unrelated"] = 1
    assert "Contrast by" in topicstream.report(adata, "report.html").read_text()
    adata.obs["donor"] = adata.obs["donor"].replace("d7", "d8")
    with pytest.warns(topicstream.TopicstreamWarning, match="left out"):
        assert "Contrast by" not in topicstream.report(adata, "report.html").read_text()


@pytest.mark.parametrize("options", [{}, {"keep_features": [f"gene{j}" for j in range(99)]}, {"label_column": "type"}])
def test_other_annotations_are_the_same_fit_from_the_same_store(options, adata):
    before = topicstream.fit(adata, 3, out="run", **options).summary
    adata.obs["leiden"] = np.arange(adata.n_obs) % 4
    adata.obs["donor"] = adata.obs["donor"].str.upper()
    adata.var["highly_variable"] = True
    adata.obsm["X_umap"] = adata.obsm["X_topics"][:, :2]
    again = topicstream.fit(adata, 3, out="run", **options)
    assert again.summary["seconds"] == before["seconds"] and list(again.cells["donor"]) == list(adata.obs["donor"])
    assert (
        topicstream.fit(
            adata, 2, batch="leiden", out="other", **({} if "label_column" in options else options)
        ).multipliers.shape[1]
        == 4
    )
    assert "leiden" in topicstream.resume("run", iterations=1).cells
    assert len(list(Path().glob("*.store"))) == 1 and topicstream.verify("run")["finished"]


def test_other_labels_for_a_start_are_another_fit(adata):
    topicstream.fit(adata, 3, out="run", label_column="type")
    adata.obs["type"] = adata.obs["type"].to_numpy()[::-1]
    with pytest.raises(topicstream.InputError, match="different names or annotations"):
        topicstream.fit(adata, 3, out="run", label_column="type")


def test_a_pickled_fit_outlives_its_folder(adata):
    fit = topicstream.fit(adata.X, 3)
    saved, expected = pickle.dumps(fit), fit.topics
    del fit
    gc.collect()
    assert_frame_equal(pickle.loads(saved).topics, expected)


def test_a_fit_taken_from_an_anndata_does_not_follow_its_next_fit(adata):
    topicstream.fit(adata, 3)
    first = topicstream.Fit(adata)
    topicstream.fit(adata, 2)
    assert [topicstream.markers(own)["topic"].nunique() for own in [first, adata]] == [3, 2]


def test_projected_cells_have_a_contrast_but_no_markers(adata):
    new = adata.copy()
    topicstream.fit(new, 2, batch="donor")
    with pytest.warns(topicstream.TopicstreamWarning, match="replaces the fit"):
        topicstream.project(topicstream.fit(adata, 3), new, min_counts=200)
    assert not {"topic_sizes", "topic_batches"} & set(new.obsm) and "topicstream" not in new.uns
    assert np.allclose(topicstream.contrast(new, "condition", "donor")["effect"], effects(new))
    with pytest.raises(topicstream.InputError, match="projected"):
        topicstream.markers(new)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda adata: adata.obsm.update(X_topics=2 * adata.obsm["X_topics"]), "does not sum to 1"),
        (lambda adata: adata.varm.update(topics=adata.varm["topics"][:, :2]), "another number of topics"),
        (lambda adata: adata.obsm.pop("topic_batches"), "has lost them"),
        (lambda adata: adata.uns["topicstream"].update(record="{"), "cannot be read"),
        (lambda adata: adata.uns["topicstream"].update(record='{"layout": 3}'), "later release"),
    ],
)
def test_a_fit_that_has_been_altered_is_refused(damage, words, adata):
    topicstream.fit(adata, 3, batch="donor")
    damage(adata)
    with pytest.raises(topicstream.InputError, match=f"^adata: .*{words}"):
        topicstream.markers(adata)


def test_joined_objects_are_one_fit_or_are_refused(adata):
    halves = [adata[:180].copy(), adata[180:].copy()]
    expected = topicstream.markers(topicstream.fit(adata, 3, batch="donor"))
    rejoined = ad.concat([adata[:180], adata[180:]], merge="same", uns_merge="same")
    assert_frame_equal(topicstream.markers(rejoined), expected)
    topicstream.project(adata, halves[0])
    for join in ["inner", "outer"]:
        with_projected = ad.concat([adata, halves[0]], join=join, merge="first", uns_merge="first", index_unique="-")
        assert np.allclose(
            topicstream.contrast(with_projected, "condition", "donor")["effect"], effects(with_projected)
        )
    for half in halves:
        topicstream.fit(half, 3)
    for merge in [None, "first"]:
        joined = ad.concat([half[:50] for half in halves], merge=merge, uns_merge=merge)
        with pytest.raises(topicstream.InputError, match="different fits"):
            topicstream.contrast(joined, "condition", "donor")
        with pytest.raises(topicstream.InputError, match="different fits"):
            topicstream.pl.heatmap(joined, "donor")


def test_a_new_fit_leaves_no_old_topics_in_raw(adata):
    topicstream.fit(adata, 3)
    adata.raw = adata.copy()
    topicstream.fit(adata, 3, seed=2)
    assert "topics" not in adata.raw.varm


@pytest.mark.parametrize("cells", [slice(None), slice(200)])
def test_other_counts_do_not_pass_for_the_fitted_ones_when_a_feature_is_left_out(cells, adata):
    topicstream.fit(adata, 3)
    part = adata[cells, 1:].copy()
    expected = topicstream.markers(part.copy())
    part.layers["counts"] = part.X.copy()
    part.X.data = np.random.default_rng(0).binomial(part.X.data, 0.8)
    assert_frame_equal(topicstream.markers(part), expected)


def test_gene_sets_follow_the_counts_that_a_subset_has_now(adata):
    topicstream.fit(adata, 3)
    part, sets = adata[:200].copy(), {"first": adata.var_names[:30]}
    before = topicstream.enrich(part, sets)
    part.X = part.X[:, ::-1].tocsr()
    assert not topicstream.enrich(part, sets).equals(before)


def test_batches_keep_names_that_hdf5_cannot_give_a_column(adata):
    fit = topicstream.fit(adata, 3, batch=np.array(["a/b", "a_b", "_index", "."])[np.arange(360) % 4])
    assert_frame_equal(topicstream.Fit(adata).multipliers, fit.multipliers)


def test_an_annotation_that_only_the_fitted_file_had_is_taken_from_the_run(adata):
    adata.write_h5ad("cells.h5ad")
    fit = topicstream.fit("cells.h5ad", 3)
    bare = ad.AnnData(adata.X, adata.obs[["donor"]], adata.var)
    fit.annotate(bare)
    with pytest.warns(topicstream.TopicstreamWarning, match="that of the files"):
        assert topicstream.contrast(bare, "condition", "donor").equals(topicstream.contrast(fit, "condition", "donor"))
    topicstream.fit(adata, 3)
    del adata.obs["condition"]
    with pytest.raises(topicstream.InputError, match="^adata.obs: has no column"):
        topicstream.contrast(adata, "condition", "donor")


def test_restoring_never_replaces_a_fit(adata):
    topicstream.fit(adata, 3, out="run")
    with pytest.raises(topicstream.OutputError):
        topicstream.restore(adata[:50], "run", force=True)
    assert len(topicstream.restore(adata[:50], "part").proportions) == 50 and len(table("run", "L")) == 360
    assert "subset: 50 of the 360" in run("markers part").stderr
    topicstream.restore(adata[:60], "part", force=True)
    assert len(list(Path("part").glob("*.store"))) == 1


@pytest.mark.parametrize("layout", [1, 2])
@pytest.mark.parametrize("has_run", [False, True])
def test_objects_of_each_layout_go_on_working(layout, has_run):
    with tarfile.open(ROOT / f"tests/fixtures/objects-v{layout}.tar.xz") as archive:
        archive.extractall(filter="data")
    adata = ad.read_h5ad("fitted.h5ad")
    loglik = topicstream.Fit("run").loglik
    if has_run:
        adata.uns["topicstream"]["run"] = "run"
        normalise(adata)
    assert topicstream.Fit(adata).loglik == loglik
    assert_frame_equal(
        rates(topicstream.markers(adata)), rates(pd.read_parquet("markers.parquet")), rtol=1e-2, atol=1e-5
    )
    assert np.allclose(
        topicstream.contrast(adata, "condition", "donor")["effect"], pd.read_csv("contrast.csv")["effect"]
    )
    assert np.allclose(topicstream.contrast(adata[4:], "condition", "donor")["effect"], effects(adata[4:]))
    assert "Topics of run" in topicstream.report(adata, "report.html").read_text()
    assert "Contrast by" in topicstream.report("run", "earlier.html").read_text()


def test_fits_under_similar_keys_stay_apart(adata):
    usual = topicstream.fit(adata, 3)
    other = topicstream.fit(adata, 2, key_added="topic")
    adata.write_h5ad("both.h5ad")
    for key, fit in [("topics", usual), ("topic", other)]:
        part = topicstream.Fit(adata[::-1], key=key)
        assert np.allclose(part.h.to_numpy()[::-1] @ part.w.to_numpy().T, fit.h.to_numpy() @ fit.w.to_numpy().T)
        run("restore", "both.h5ad", "--key", key, "-o", key)
        assert np.allclose(topicstream.Fit(key).proportions, fit.proportions)
    for options in [{"key_added": "topicstream"}, {"key_added": "topic", "batch": "donor"}]:
        with pytest.raises(topicstream.OptionError, match="would overwrite parts of 'topics'"):
            topicstream.fit(adata, 2, **options)
