"""Weights from Python, and in fitted objects."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import topicstream
from common import noisy_kinds

pytestmark = pytest.mark.filterwarnings("ignore:this result is for a subset")


def test_weights_go_by_name_or_by_place(adata):
    weights = pd.Series(np.linspace(0.25, 1, adata.n_vars, dtype="f4"), adata.var_names)
    for given in [weights[::-1], weights.to_numpy()[:, None], weights.to_frame("weight"), weights.to_dict()]:
        fit = topicstream.fit(adata, 2, weights=given, schedule="em:1", drop_features=[adata.var_names[0]])
        assert np.array_equal(fit.weights, weights[1:]) and list(adata.varm["topic_weights"][:2, 0]) == [
            0,
            weights.iloc[1],
        ]
    with pytest.raises(topicstream.OptionError, match="a number for each feature"):
        topicstream.fit(adata, 2, weights=weights.to_numpy()[1:])
    assert topicstream.fit(adata, 2, schedule="em:1").weights is None and "topic_weights" not in adata.varm


def test_the_warning_names_the_argument_and_a_weighted_object_keeps_its_counts():
    data = noisy_kinds()
    with pytest.warns(topicstream.TopicstreamWarning, match='`weights="balanced"`'):
        topicstream.fit(data, 5)
    # The cells' totals follow the abundant genes, so they are far from those that this fit expects.
    fit = topicstream.fit(data, 5, weights="balanced", out="run", key_added="few")
    topics, weights = topicstream.describe(fit), fit.weights
    for folder in [Path("run"), *Path().glob("*.store")]:
        shutil.rmtree(folder)
    backwards = data[:, ::-1].copy()
    assert topicstream.Fit(backwards, key="few").weights.equals(weights[::-1])
    assert list(topicstream.describe(backwards, key="few").top_genes) == list(topics.top_genes)
    assert len(topicstream.markers(data[:300, 20:].copy(), key="few")) == 5 * 184
    inflated = data[:300, 1:].copy()
    inflated.X = inflated.X + inflated.X.multiply(0.3).rint().astype(int) + (inflated.X == 1).astype(int)
    with pytest.raises(topicstream.InputError, match="none of the raw counts"):
        topicstream.markers(inflated, key="few")
    topicstream.export(data, "study", format="cnmf", key="few")
    assert len(list(Path("study").glob("study.*.txt"))) == 4
    del data.varm["few_topic_weights"]
    with pytest.raises(topicstream.InputError, match="fitted with weights, and has lost them"):
        topicstream.project(data, backwards, key="few")


def test_the_estimator_transforms_with_its_weights():
    data = noisy_kinds()
    model = pickle.loads(pickle.dumps(topicstream.TopicModel(5, weights="balanced").fit(data.X)))
    fit = topicstream.fit(data, 5, weights="balanced")
    assert np.array_equal(model.weights_, fit.weights)
    assert np.abs(model.transform(data.X) - fit.proportions).mean().max() < 2e-3
