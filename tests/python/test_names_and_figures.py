"""Names in an AnnData, and what the figures show."""

import itertools
import tarfile

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import topicstream
from common import ROOT
from matplotlib.colors import to_hex
from matplotlib.text import Text
from topicstream import pl

plt.switch_backend("agg")
FORMULA = r"_$\notacommand$ <b>"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def study(k):
    adata = topicstream.simulate(40 * k + 200, 300, k, depth=600)
    adata.obs["kind"] = [f"kind {own}" for own in adata.obsm["true_proportions"].argmax(axis=1)]
    adata.obs["donor"] = np.resize(list("abcde"), adata.n_obs)
    adata.obs["state"] = np.resize(["ctrl", FORMULA], adata.n_obs)
    adata.obsm["X_umap"] = adata.obsm["spatial"] = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    return adata


@pytest.fixture
def named():
    adata = study(3)
    topicstream.fit(adata, 3, out="run")
    topicstream.name(adata, {"k1": "T/NK", 3: FORMULA}, colours={"k3": "red"})
    return adata


def test_names_are_kept_by_the_anndata_and_its_run_but_a_subset_has_its_own(named):
    labels = ["T/NK", "k2", FORMULA]
    named.write_h5ad("saved.h5ad")
    part = ad.read_h5ad("saved.h5ad")[:100].copy()
    assert list(topicstream.Fit(part).names) == labels
    assert list(topicstream.name(part, {"T/NK": None, "k2": "B"})["name"]) == ["k1", "B", FORMULA]
    assert "T_NK" not in part.obs and np.allclose(part.obs["B"], part.obsm["X_topics"][:, 1])
    assert list(topicstream.Fit("run").names) == list(topicstream.describe(named)["topic_name"]) == labels
    with pytest.raises(topicstream.InputError, match="`names`.*both"):
        topicstream.name(named, {"k2": FORMULA})
    with pytest.raises(topicstream.OptionError, match="2 entries for 3"):
        topicstream.name(named, ["a", "b"])
    suggested = topicstream.suggest_names(named, annotation="kind")
    assert topicstream.name(named, suggested)["name"]["k2"] == suggested["label"]["k2"]


def test_released_runs_and_objects_keep_their_names():
    with tarfile.open(ROOT / "tests/fixtures/named.tar.xz") as archive:
        archive.extractall(filter="data")
    adata = ad.read_h5ad("named.h5ad")
    for run in ["run", adata]:
        named = topicstream.name(run, {"k2": "B"})
        assert named.to_numpy().tolist() == [["T/NK $1", "#0072b2"], ["B", "#ff0000"]]
    assert list(adata.obs["topics_main"].cat.categories) == ["T/NK $1", "B"]


def test_scanpy_plots_topics_by_id_and_name_also_of_new_cells(named):
    new = study(3)
    topicstream.project(named, new, transfer="kind", novelty=True)
    for adata in [named, new]:
        by_id, by_name, _ = sc.pl.umap(adata, color=["k1", "T_NK", "k2"], sort_order=False, show=False)
        for ax in [by_id, by_name]:
            assert np.allclose(ax.collections[0].get_array(), adata.obsm["X_topics"][:, 0])
        assert list(adata.obs["topics_main"].cat.categories) == ["T/NK", "k2", FORMULA]
        assert adata.uns["topics_main_colors"][2] == "#ff0000"
    assert (new.obs["topics_kind"].astype(str) == new.obs["kind"]).mean() > 0.9


def test_a_new_fit_replaces_its_own_columns_and_no_others(named):
    named.obs["k2"] = 7.0
    with pytest.warns(topicstream.TopicstreamWarning, match="do not show this fit.*k2"):
        fit = topicstream.fit(named, 2)
    assert (named.obs["k2"] == 7).all() and np.allclose(named.obs["k1"], fit.proportions["k1"])
    assert not {"k3", "T_NK", FORMULA} & set(named.obs) and "k1" not in fit.cells
    topicstream.fit(named, 2, key_added="few")
    assert {"few_k1", "few_k2", "few_main"} <= set(named.obs)


def test_the_user_s_columns_stay_even_if_they_resemble_the_fit_s(named):
    named.obs["k1"] = named.obsm["X_topics"][:, 0]
    named.obs["topics_main"] = named.obs["topics_main"].cat.rename_categories({"k2": "mine"})
    before = named.obs[["k1", "topics_main"]].copy()
    assert {"k1", "topics_main"} <= set(topicstream.Fit(named).cells)
    with pytest.warns(topicstream.TopicstreamWarning, match="'k1', 'topics_main'") as warned:
        topicstream.fit(named, 2)
    assert named.obs[["k1", "topics_main"]].equals(before)
    assert not any("_original" in str(own.message) for own in warned)


def test_joined_parts_keep_no_columns_of_the_earlier_fit(named):
    joined = ad.concat([named[:100], named[100:]])
    fit = topicstream.fit(joined, 2)
    assert list(joined.obs) == ["kind", "donor", "state", "k1", "k2", "topics_main"] and "topics_main" not in fit.cells
    assert np.allclose(joined.obs[["k1", "k2"]], fit.proportions)


def test_an_object_passes_on_only_the_names_that_it_is_given(named):
    topicstream.name("run", {"k2": "B"})
    topicstream.name(named, {"k1": "A"})
    assert list(topicstream.Fit("run").names) == ["A", "B", FORMULA]
    with pytest.raises(topicstream.OptionError, match="no ids"):
        topicstream.name(named, pd.Series(["", "B", "C"]).loc[[1, 2]])


def test_figures_show_the_fit_in_the_topics_colours(named):
    shares = pd.DataFrame(named.obsm["X_topics"], named.obs_names)
    dots = pl.umap(named, FORMULA).collections[0]
    assert np.allclose(dots.get_offsets(), named.obsm["X_umap"][shares[2].argsort()])
    assert to_hex(dots.cmap(2 / 3)) == "#ff0000" and all(ax.yaxis_inverted() for ax in pl.spatial(named))
    ax = pl.groups(named, "kind", [3, "k1"], cluster=False, palette={"T/NK": "black"})
    means = shares.groupby(named.obs["kind"], observed=True).mean()[[2, 0]]
    assert np.allclose(ax.images[0].get_array(), (means / means.max()).T)
    assert [tick.tick1line.get_markeredgecolor() for tick in ax.yaxis.get_major_ticks()] == ["#ff0000", "#000000"]
    markers = topicstream.markers(named)
    best = markers.query("rank_score == 1")
    assert [text.get_text() for text in pl.genes(markers, n_genes=1).get_xticklabels()] == list(best["name"])
    ax = pl.contrast(topicstream.contrast(named, "state", "donor"), "T/NK")
    by_sample = 100 * shares[0].groupby([named.obs["donor"], named.obs["state"]], observed=True).mean()
    assert np.allclose(sorted(ax.collections[0].get_offsets()[:, 1]), sorted(by_sample)) and len(ax.lines) == 5
    with pytest.raises(topicstream.OptionError, match="T/NK"):
        pl.umap(named, "absent")
    with pytest.raises(topicstream.OptionError, match="3 panels"):
        pl.umap(named, ax=plt.subplots()[1])


def test_a_structure_plot_hides_no_topic_that_a_like_group_shows():
    shares = np.tile(np.linspace(1, 1.1, 12), (40, 1))
    shares[20:] = shares[20:, ::-1]
    adata = ad.AnnData(obs=pd.DataFrame({"side": np.repeat(["left", ""], 20)}, list(map(str, range(40)))))
    adata.obsm["X_topics"] = shares / shares.sum(axis=1, keepdims=True)
    ax = pl.structure(adata, "side")
    assert len(ax.collections) == 2 * 12 and [own.get_text() for own in ax.get_xticklabels()] == ["left", "no label"]


def test_options_that_would_spoil_a_figure_are_pointed_out(named):
    with pytest.warns(topicstream.TopicstreamWarning, match="2 colours for 3"):
        assert pl.structure(named, palette=["r", "b"], legend=False).get_legend() is None
    for draw, words in [
        (lambda: pl.umap(named, vmax=30), "0.3 for 30%"),
        (lambda: pl.groups(named, "k1"), "measurements"),
        (lambda: pl.umap(named, palette={"t/nk": "r"}), "none of the topics"),
    ]:
        with pytest.raises(topicstream.OptionError, match=words):
            draw()


def faults_of_layout(figure):
    """The labels that overlap another, or are cut off."""
    figure.draw_without_rendering()
    drawn = []
    original = Text.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, renderer: (drawn.append(text), original(text, renderer)))
        figure.set_layout_engine("none")
        figure.canvas.draw()
    texts = [text for text in dict.fromkeys(drawn) if text.get_visible() and text.get_text().strip()]
    boxes = [(text.get_text(), Text.get_window_extent(text).padded(-1)) for text in texts]
    overlaps = [(a, b) for (a, own), (b, other) in itertools.combinations(boxes, 2) if own.overlaps(other)]
    return overlaps + [name for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4]


@pytest.mark.parametrize("k", [3, 40])
def test_no_label_overlaps_another_or_is_cut_off(k):
    adata = study(k)
    topicstream.fit(adata, k)
    topicstream.name(adata, [f"{FORMULA} and a long name, {number}" for number in range(k)])
    markers = topicstream.markers(adata, all_topics=True)
    sets = {
        f"SET_WITH_A_LONG_NAME_{id_}": own for id_, own in markers.query("rank_score <= 8").groupby("topic")["name"]
    }
    figures = {
        "map": pl.umap(adata, range(1, min(k, 10))),
        "genes": pl.genes(markers),
        "volcano": pl.volcano(markers, 2),
        "groups": pl.groups(adata, "kind"),
        "subset": pl.groups(adata[:150], "state"),
        "heat map": pl.heatmap(adata, "state"),
        "structure": pl.structure(adata, "kind"),
        "ungrouped": pl.structure(adata[:150]),
        "contrast": pl.contrast(topicstream.contrast(adata, "state", "donor")),
        "enrichment": pl.enrichment(topicstream.enrich(adata, sets)),
    }
    faults = {name: faults_of_layout(np.ravel(axes)[0].figure) for name, axes in figures.items()}
    assert {name: own for name, own in faults.items() if own} == {}


def test_the_choice_of_k_has_a_ring_on_the_recommended():
    scores = topicstream.select_k(study(3), [2, 3, 4], restarts=2)
    gain, recurring = pl.select_k(scores)
    assert gain.collections[-1].get_offsets().tolist() == [[3, scores["cell_gain"][3]]]
    assert list(recurring.lines[0].get_ydata()) == list(scores["recurring"]) and not faults_of_layout(gain.figure)
