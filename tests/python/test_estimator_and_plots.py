import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import topicstream
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

plt.switch_backend("agg")
FORMULA = r"$\notacommand$"


def test_the_estimator_works_in_a_pipeline(adata):
    pipeline = make_pipeline(topicstream.TopicModel(3), LogisticRegression(C=100))
    assert cross_val_score(pipeline, adata.X, adata.obs["type"], cv=3).min() > 0.85
    model = pickle.loads(pickle.dumps(topicstream.TopicModel(3).fit(adata.X)))
    fit = topicstream.fit(adata, 3)
    assert np.array_equal(model.components_, fit.topics.T) and model.loglik_ == fit.loglik
    shares = model.set_output(transform="pandas").transform(adata.X)
    assert np.allclose(shares, fit.proportions, atol=0.01) and shares.columns[0] == "topicmodel0"


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_keeps_scikit_learn_s_rules():
    results = check_estimator(topicstream.TopicModel(2, allow_fractional=True, n_jobs=1), on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}


def test_plots_show_the_fit_and_keep_names_as_text(adata):
    adata.var_names = [FORMULA + name for name in adata.var_names]
    adata.obs["group"] = adata.obs["type"].map({"A": FORMULA, "B": "B"})
    fit = topicstream.fit(adata, 3)
    for run in [adata, fit]:
        bars = topicstream.pl.structure(run, "group", max_cells=100)
        assert [label.get_text() for label in bars.get_xticklabels()] == [FORMULA, "B", "no label"]
        assert len(bars.collections) == 3 * 3
        heat = topicstream.pl.heatmap(run, "group")
        assert np.allclose(heat.images[0].get_array()[1], adata.obsm["X_topics"][adata.obs["type"] == "B"].mean(0))
    volcano = topicstream.pl.volcano(fit, 2, labelled=5)
    best = topicstream.markers(fit).query("topic == 'k2' and rank_score <= 5")["name"]
    assert {text.get_text() for text in volcano.texts} == set(best)
    for axes in [bars, heat, volcano]:
        axes.figure.savefig("plot.png")
    with pytest.raises(topicstream.OptionError, match="donor"):
        topicstream.pl.heatmap(adata, "absent")
    plt.close("all")


def test_the_score_is_that_of_features_which_the_proportions_have_not_seen(adata):
    search = GridSearchCV(topicstream.TopicModel(), {"n_components": [1, 2, 3]}, cv=2).fit(adata.X)
    assert (np.diff(search.cv_results_["mean_test_score"]) > 0).all()
    # Where the features are independent, more topics can only fit noise.
    noise = np.random.default_rng(0).poisson(2, (400, 60))
    one, many = (topicstream.TopicModel(k).fit(noise[:200]).score(noise[200:]) for k in (1, 8))
    assert many < one == pytest.approx(np.log(1 / 30), abs=0.01)


def test_the_estimator_takes_more_topics_than_features(adata):
    shares = topicstream.TopicModel(6).fit_transform(adata.X[:, np.ravel(adata.X.sum(axis=0)).argsort()[-4:]])
    assert shares.shape == (360, 6) and np.allclose(shares.sum(axis=1), 1)
