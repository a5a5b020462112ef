"""Variational fits, intervals and updates from Python, and in fitted objects."""

import shutil
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
import topicstream

pytestmark = pytest.mark.filterwarnings("ignore:this result is for a subset")


def test_a_saved_object_gives_the_intervals_of_its_run(adata):
    fit = topicstream.fit(adata, 3, variational=True, weights="balanced", batch="donor", out="run")
    whole = topicstream.intervals(fit, level=0.8)
    lower, upper = (whole.filter(like=end).to_numpy() for end in ["_lower", "_upper"])
    assert (lower <= adata.obsm["X_topics"]).all() and (adata.obsm["X_topics"] <= upper).all()
    adata.write_h5ad("fitted.h5ad")
    shutil.rmtree("run")
    part = ad.read_h5ad("fitted.h5ad")[::-2].copy()
    found = topicstream.intervals(part, level=0.8)
    assert list(found.index) == list(part.obs_names) and np.allclose(found, whole.loc[part.obs_names], atol=1e-4)
    assert np.array_equal(topicstream.export(part, intervals=0.8).obsm["topic_lower"], found.filter(like="_lower"))


def test_a_projection_has_intervals_in_its_table_only(adata):
    topicstream.fit(adata, 3, variational=True)
    new = ad.AnnData(adata.X[:50].copy(), adata.obs[:50][[]], adata.var[[]])
    table = topicstream.project(adata, new, intervals=0.9, novelty=True, transfer="type")
    # A fit takes out each cell's own pull on the topics, and a projection does not.
    assert np.abs(new.obsm["X_topics"] - adata.obsm["X_topics"][:50]).mean() < 0.01
    assert (new.obs.topics_type.astype(str) == table["type"]).all() and not new.obs.topics_is_novel.any()
    assert (table.iloc[:, -6:] - topicstream.intervals(adata)[:50]).abs().mean().max() < 0.01
    with pytest.raises(topicstream.OptionError, match="intervals"):
        topicstream.project(adata, new, intervals=0.9, copy=True)
    with pytest.raises(topicstream.InputError, match="`variational=True`"):
        topicstream.intervals(topicstream.fit(adata, 3))


@pytest.mark.parametrize("variational", [False, True])
def test_an_object_is_updated_without_its_run_or_its_counts(adata, variational):
    old, new = (adata[adata.obs.condition == own].copy() for own in ["control", "treated"])
    first = topicstream.fit(old, 3, variational=variational, weights="balanced", batch="donor", out="run")
    expected = topicstream.update(first, new.copy()).topics
    topics = old.varm["topics"].copy()
    with pytest.raises(topicstream.InputError, match="never changes"):
        topicstream.update(old, new, out="run", force=True)
    old.X = None
    shutil.rmtree("run")
    second = topicstream.update(old, new)
    assert np.allclose(second.topics, expected, atol=1e-4) and np.array_equal(old.varm["topics"], topics)
    assert np.array_equal(new.obsm["X_topics"], second.proportions)
    assert list(second.multipliers) == sorted(set(new.obs.donor))
    assert (np.corrcoef(topics.T, new.varm["topics"].T)[:3, 3:].argmax(1) == range(3)).all()
    with pytest.raises(topicstream.InputError, match="count twice"):
        topicstream.update(new, new)
    assert topicstream.update(new, adata[:100].copy(), new_topics=1).k == 4


def test_peaks_are_exported(adata):
    adata.var_names = [f"chr1:{100 * j}-{100 * j + 50}" for j in range(adata.n_vars)]
    topicstream.fit(adata, 3, variational=True)
    topicstream.export(adata, "peaks", format="bed", top_peaks=5)
    assert [len(Path(f"peaks/k{topic}.bed").read_text().splitlines()) for topic in [1, 2, 3]] == [5] * 3
