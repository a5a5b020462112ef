"""The scikit-learn estimator."""

import warnings
from typing import Any, Literal, Self

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, check_random_state, validate_data

from ._analysis import project
from ._fitting import fit
from ._options import Reading

# This share of each predicted frequency comes from the mean topic, so that exact zeros do not decide a score.
SMOOTHING = 0.01
VALUES_PER_BLOCK = 1 << 22


class TopicModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A topic model of counts, as a scikit-learn transformer. It keeps no files, so it can be pickled.

    Parameters
    ----------
    n_components
        The number of topics.
    random_state
        The seed. As elsewhere in scikit-learn, None gives another one each time.
    weights
        ``"balanced"``, which is recommended for single cells, or a weight for each feature.
    restarts
        How wide the search for the best topics is.
    tol, max_iter
        The ``tolerance`` and ``max_iterations`` of :func:`topicstream.fit`.
    allow_fractional
        Whether to accept values that are not whole numbers.
    n_jobs
        The number of threads. By default, or if it is negative, all.

    Attributes
    ----------
    components_
        A row for each topic, with its feature frequencies, which sum to 1.
    weights_
        The weight of each feature, or None.
    loglik_, converged_, n_iter_
        The fit's Poisson log-likelihood, whether it converged, and its iterations on all cells.
    """

    def __init__(
        self,
        n_components: int = 10,
        *,
        random_state: int | np.random.RandomState | None = 1,
        weights: Literal["balanced"] | NDArray[Any] | None = None,
        restarts: int = 1,
        tol: float | None = None,
        max_iter: int = 1000,
        allow_fractional: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.random_state = random_state
        self.weights = weights
        self.restarts = restarts
        self.tol = tol
        self.max_iter = max_iter
        self.allow_fractional = allow_fractional
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Estimators that earlier releases pickled have no weights."""
        super().__setstate__({"weights": None, **state})

    def _feature_names(self) -> list[str]:
        """Features are matched by their place, as in all of scikit-learn, so each is named after it."""
        return [f"column{place}" for place in range(self.n_features_in_)]

    def _counts(self, X: Any, *, reset: bool) -> ad.AnnData:
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=reset)
        check_non_negative(X, "TopicModel")
        return ad.AnnData(X, var=pd.DataFrame(index=self._feature_names()))

    def _shared_options(self) -> Reading:
        threads = self.n_jobs if self.n_jobs is not None and self.n_jobs > 0 else None
        return {"threads": threads, "allow_fractional": self.allow_fractional, "progress": False}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fits the topics to the counts ``X``, which has a row for each cell. ``y`` is ignored."""
        counts = self._counts(X, reset=True)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        result = fit(
            counts,
            self.n_components,
            seed=int(seed),
            weights=self.weights,
            restarts=self.restarts,
            tolerance=self.tol,
            max_iterations=self.max_iter,
            **self._shared_options(),
        )
        self.components_ = result.topics.to_numpy().T
        self.weights_ = None if (weights := result.weights) is None else weights.to_numpy()
        self.loglik_ = result.loglik
        self.converged_ = result.converged
        self.n_iter_ = result.summary["iterations"]
        self._n_features_out = self.n_components
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """The topic proportions of the cells in ``X``. Each row sums to 1."""
        check_is_fitted(self)
        return self._proportions(self._counts(X, reset=False))

    def _proportions(self, counts: ad.AnnData) -> NDArray[np.float64]:
        names = [f"k{number}" for number in range(1, len(self.components_) + 1)]
        topics = pd.DataFrame(self.components_.T, self._feature_names(), names)
        options = self._shared_options()
        if getattr(self, "weights_", None) is None:
            return np.ascontiguousarray(project(topics, counts, program_scale="counts", **options)[names])
        # Weighing the counts and the topics alike is the same as weighing the likelihood.
        weights = pd.Series(self.weights_, topics.index)
        weighted = sp.csr_matrix(counts.X).multiply(weights[counts.var_names].to_numpy()).tocsr()
        topics, options["allow_fractional"] = topics.mul(weights, axis=0), True
        found = project(topics, ad.AnnData(weighted, var=counts.var), program_scale="counts", **options)
        shares = found[names] / topics.sum()
        shares[found["counts"] == 0] = 1
        return np.ascontiguousarray(shares.div(shares.sum(axis=1), axis=0))

    def score(self, X: Any, y: Any = None) -> float:
        """How well the topics predict the cells in ``X``: a log-likelihood for each count, so higher is better.

        Each cell's proportions are fitted to half of the features, and predict how its counts fall among the other
        half; then the halves change places. So the score of held-out cells levels off once there are enough topics.
        ``y`` is ignored.
        """
        check_is_fitted(self)
        counts = self._counts(X, reset=False)
        matrix = sp.csr_matrix(counts.X)
        by_frequency = np.argsort(-self.components_.mean(axis=0), kind="stable")
        halves = [np.sort(by_frequency[first::2]) for first in (0, 1)]
        loglik = 0.0
        for given, predicted in [halves, halves[::-1]] if len(by_frequency) > 1 else []:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the overlap is small")
                shares = self._proportions(counts[:, given].copy())
            topics = self.components_[:, predicted]
            topics = (1 - SMOOTHING) * topics + SMOOTHING * topics.mean(axis=0) + np.finfo(float).tiny
            cells = max(1, VALUES_PER_BLOCK // len(predicted))
            for first in range(0, len(shares), cells):
                rates = shares[first : first + cells] @ topics
                observed = matrix[first : first + cells][:, predicted]
                loglik += observed.multiply(np.log(rates / rates.sum(axis=1, keepdims=True))).sum()
        return float(loglik / max(matrix.sum(), 1))
