import numpy as np
import pandas as pd
import pytest
import topicstream


@pytest.fixture
def adata():
    """Counts of 3 planted topics from 6 donors. The treated ones have more of the first topic."""
    adata = topicstream.simulate(360, 200, 3, depth=400)
    truth = adata.obsm["true_proportions"]
    rng = np.random.default_rng(0)
    is_treated = rng.random(adata.n_obs) < 0.15 + 0.8 * truth[:, 0]
    adata.obs["donor"] = [f"d{number}" for number in 7 + rng.integers(3, size=adata.n_obs) + 3 * is_treated]
    adata.obs["condition"] = pd.Categorical(np.where(is_treated, "treated", "control"))
    adata.obs["type"] = np.array(["A", "B", "C"])[truth.argmax(axis=1)]
    return adata
