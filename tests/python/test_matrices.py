"""Every form of the same counts gives the bits that the command line gives."""

import subprocess
import sys
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import topicstream
from common import run, table
from topicstream import _matrices


def shuffled_with_duplicates(matrix):
    """The same counts, with the indices of each row descending and each count split in two."""
    halves = np.column_stack([matrix.data // 2, matrix.data - matrix.data // 2]).ravel()
    indices = np.repeat(matrix.indices, 2)
    order = np.lexsort((-indices, np.repeat(np.arange(matrix.shape[0]), 2 * np.diff(matrix.indptr))))
    return sp.csr_matrix((halves[order], indices[order], 2 * matrix.indptr), matrix.shape)


FORMS = {
    "csr": lambda x: x,
    "csc array": lambda x: sp.csc_array(x.astype(np.float32)),
    "coo": sp.coo_matrix,
    "unsorted": shuffled_with_duplicates,
    "dense": lambda x: x.toarray().astype(np.uint16),
    "fortran": lambda x: np.asfortranarray(x.toarray()),
    "strided": lambda x: np.repeat(x.toarray(), 2, axis=1)[:, ::2],
    "big-endian": lambda x: x.toarray().astype(">i4"),
    "half": lambda x: x.toarray().astype(np.float16),
    "frame": lambda x: pd.DataFrame(x.toarray()),
    "sparse frame": pd.DataFrame.sparse.from_spmatrix,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_matrices, "VALUES_PER_BLOCK", 5000)


def by_command(adata, flags=""):
    adata.copy().write_h5ad("command.h5ad")
    run("fit command.h5ad -k 3 -o command", flags)
    return table("command", "L")


@pytest.mark.parametrize("form", FORMS)
def test_matrices(form, adata):
    assert np.array_equal(topicstream.fit(FORMS[form](adata.X), 3).proportions, by_command(adata))


@pytest.mark.parametrize("form", ["csr", "csc array", "dense"])
@pytest.mark.parametrize("backed", [None, "r", "r+"])
@pytest.mark.parametrize("is_view", [False, True])
@pytest.mark.filterwarnings("ignore:.*(view|backed)")
def test_anndata_with_batches(form, backed, is_view, adata):
    part = (np.random.default_rng(0).permutation(adata.n_obs)[:250], slice(5, None)) if is_view else slice(None)
    expected = by_command(adata[part], "--batch donor --seed 4")
    adata.X = FORMS[form](adata.X)
    adata.write_h5ad("cells.h5ad")
    data = ad.read_h5ad("cells.h5ad", backed=backed)
    data.obs["added"] = data.obs.pop("donor")
    data = data[part] if is_view else data
    fit = topicstream.fit(data, 3, batch="added", seed=4)
    assert np.array_equal(fit.proportions, expected)
    assert (backed and is_view) or np.array_equal(data.obsm["X_topics"], expected)


def test_layers_raw_and_labels(adata):
    expected = by_command(adata, "--batch donor")
    labels = adata.obs["donor"]
    for batch in [labels.to_numpy(), list(labels), labels[::-1]]:
        assert np.array_equal(topicstream.fit(adata, 3, batch=batch).proportions, expected)
    assert np.array_equal(topicstream.fit(adata.X, 3, batch=labels).proportions, expected)
    adata.layers["counts"] = adata.X.copy()
    adata.raw = adata.copy()
    adata.X = adata.X.log1p()
    assert np.array_equal(topicstream.fit(adata, 3, batch="donor", layer="counts").proportions, expected)
    fewer = adata[:, :50].copy()
    topicstream.fit(fewer, 3, batch="donor", layer="raw")
    assert np.array_equal(fewer.obsm["X_topics"], expected) and fewer.varm["topics"].shape == (50, 3)


def test_python_copies_no_view():
    adata = ad.AnnData(sp.csr_matrix(np.ones((4000, 1000), np.float32)))
    peaks = []
    # A copy would be made each time, whereas Python's own tables, of several MB, only grow now and then.
    for store in ["first", "second"]:
        tracemalloc.start()
        topicstream.convert(adata[::2], store)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert min(peaks) < adata.X.data.nbytes / 8


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_process_copies_no_matrix():
    script = """
import re, numpy as np, topicstream
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
topicstream.convert(np.ones((5, 5)), "warm")
counts = np.zeros((20000, 2500))
counts[:, ::25] = 1
before = peak()
topicstream.fit(counts, 2, schedule="em:1", memory="100M")
print((peak() - before) / counts.nbytes)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 0.25


@pytest.mark.parametrize("rows", [slice(None), slice(100)], ids=["whole", "view"])
@pytest.mark.parametrize("form", [sp.csr_matrix, np.asarray])
def test_a_type_that_spells_out_its_byte_order(form, rows, adata):
    """Zarr, and anndata from 0.14 on, read arrays with such types."""
    expected = topicstream.fit(adata.X[rows], 3).loglik
    spelled = np.dtype(np.float64).newbyteorder("<")
    adata.X = form(adata.X.toarray().astype(spelled).view(spelled))
    if sp.issparse(adata.X):
        adata.X.data = adata.X.data.view(spelled)
    assert topicstream.fit(adata[rows] if rows.stop else adata, 3).loglik == expected
