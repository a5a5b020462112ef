"""Functions take what people hold in a notebook, and their errors speak of that."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import topicstream

pytestmark = pytest.mark.filterwarnings("ignore:.*cells were left out", "ignore::FutureWarning")


def test_filters_as_names_and_masks(adata):
    adata.var_names = [f'gene "{j}", x' for j in range(adata.n_vars)]
    mask = np.arange(adata.n_vars) % 3 > 0
    adata.var["highly_variable"] = mask
    names = adata.var_names[mask]
    forms = [
        {"mask_var": "highly_variable"},
        {"mask_var": adata.var["highly_variable"][::-1]},
        {"keep_features": list(mask)},
        {"keep_features": set(names)},
        {"drop_features": ~mask, "mask_var": np.ones(adata.n_vars, bool)},
        {"drop_features": adata.var_names[~mask]},
    ]
    cells = adata.obs["type"] != "A"
    is_kept = cells & (np.ravel(adata.X.sum(axis=1)) >= 300)
    for form, by_cell in zip(forms, [{"keep_cells": cells}, {"drop_cells": adata.obs_names[~cells]}] * 3, strict=True):
        fit = topicstream.fit(adata, 2, min_counts=300, **form, **by_cell)
        assert list(fit.topics.index) == list(names) and list(fit.proportions.index) == list(adata.obs_names[is_kept])
        assert np.array_equal(adata.varm["topics"].any(axis=1), mask)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_a_mask_tells_repeated_names_apart(adata):
    adata.var_names = ["same"] * adata.n_vars
    fit = topicstream.fit(adata, 2, mask_var=np.arange(adata.n_vars) >= 150)
    assert np.array_equal(adata.varm["topics"][150:], fit.topics) and not adata.varm["topics"][:150].any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask_var": "absent"}, "`mask_var` names no column"),
        ({"keep_features": [1, 2]}, "`keep_features` is not valid"),
        ({"keep_cells": [True, False]}, "^`keep_cells`: has 2 values, but there are 360 cells"),
        ({"keep_features": ["absent"]}, "^`keep_features` leaves no features"),
        ({"batch": "absent"}, '^adata.obs: has no column "absent"'),
        ({"batch": pd.Series(["a", "b"] * 180, [f"other{i}" for i in range(360)])}, "^`batch`: no column holds"),
        ({"layer": "logged"}, r"(?s)^adata.layers\['logged'\]: cell .* pass `layer='X'`"),
    ],
)
def test_errors_name_the_argument(options, words, adata):
    adata.layers["logged"] = adata.X.log1p()
    with pytest.raises(topicstream.TopicstreamError, match=words):
        topicstream.fit(adata, 2, **options)


def test_batch_labels_go_by_name_only_if_they_have_names(adata):
    donors = adata.obs["donor"]
    for labels in [donors.sort_values(), donors.set_axis(np.arange(360)[::-1]), donors.to_numpy()]:
        topicstream.fit(adata, 2, batch=labels)
        assert list(adata.obsm["topic_batches"]["batch"]) == list(donors)


def test_gene_sets_in_any_form(adata):
    topicstream.fit(adata, 3)
    sets = {"first": list(adata.var_names[:20]), "=second": list(adata.var_names[15:45])}
    long = pd.DataFrame(
        [(name, gene, 1.0) for name in sets for gene in sets[name]], columns=["source", "target", "weight"]
    )
    expected = topicstream.enrich(adata, sets)
    assert dict(zip(expected["gene_set"], expected["size"], strict=True)) == {"first": 20, "=second": 30}
    for form in [long, pd.DataFrame({name: pd.Series(genes) for name, genes in sets.items()})]:
        pd.testing.assert_frame_equal(topicstream.enrich(adata, form), expected)
    with pytest.raises(topicstream.InputError, match="^`gene_sets`: no set has 5 genes"):
        topicstream.enrich(adata, {"other": ["A", "B"]})


def test_programs_as_a_matrix(adata):
    fit = topicstream.fit(adata, 3)
    for programs, data in [(fit.topics.to_numpy(), adata.copy()), (fit.topics.to_numpy().T, adata.X)]:
        assert np.allclose(topicstream.project(programs, data).iloc[:, :3], fit.proportions, atol=0.01)
    with pytest.raises(topicstream.OptionError, match="no names"):
        topicstream.project(fit.topics.to_numpy()[1:], adata)


@pytest.fixture
def mudata():
    # A new anndata can come out before a mudata that works with it.
    try:
        import mudata
    except (ImportError, TypeError) as error:
        pytest.skip(f"mudata cannot be imported beside this anndata: {error}")
    return mudata


def test_values_without_names_are_refused_where_a_mudata_has_two_orders(adata, mudata):
    both = mudata.MuData({"prot": ad.AnnData(np.ones((360, 1)), adata.obs[[]][::-1]), "rna": adata})
    with pytest.raises(topicstream.OptionError, match="another order"):
        topicstream.fit(both, 2, batch=both.obs["rna:donor"].to_numpy())
    topicstream.fit(both, 2, batch=both.obs["rna:donor"])
    assert list(adata.obsm["topic_batches"]["batch"]) == list(adata.obs["donor"])


def test_a_mudata_gets_the_fit_in_its_modality(adata, mudata):
    expected = topicstream.fit(adata.copy(), 3, batch="donor")
    shared = adata.obs[["donor", "condition"]]
    protein = ad.AnnData(np.ones((360, 4)), shared[[]], pd.DataFrame(index=list("abcd")))
    both = mudata.MuData({"prot": protein, "rna": ad.AnnData(adata.X, shared[[]], adata.var)})
    both.obs = both.obs.join(shared)
    topicstream.fit(both, 3, batch="donor")
    assert np.array_equal(both["rna"].obsm["X_topics"], expected.proportions)
    assert topicstream.contrast(both, "condition", "donor").equals(topicstream.contrast(expected, "condition", "donor"))
    with pytest.raises(topicstream.InputError, match="`modality`"):
        topicstream.fit(both, 3, modality="atac")


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix, np.asarray])
def test_a_lazily_read_anndata(form, adata):
    adata.X = form(adata.X.toarray())
    adata.write_zarr("cells.zarr")
    expected = topicstream.fit(adata, 3, batch="donor")
    lazy = ad.experimental.read_lazy("cells.zarr")
    assert topicstream.fit(lazy, 3, batch="donor").loglik == expected.loglik
    assert topicstream.markers(lazy).equals(topicstream.markers(adata))
    adata.write_zarr("fitted.zarr")
    lazy = ad.experimental.read_lazy("fitted.zarr")
    assert topicstream.markers(lazy[:200]).equals(topicstream.markers(adata[:200]))


@pytest.mark.skipif(not hasattr(ad, "WriteCompat"), reason="this anndata cannot write numbered columns")
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_files_with_numbered_columns(form, adata):
    adata.layers["raw/counts"] = adata.X
    adata.obs["plate/well"] = adata.obs["donor"]
    expected = topicstream.fit(adata, 3, batch="plate/well")
    getattr(adata, f"write_{form}")("saved", compat="0.14")
    assert topicstream.fit("saved", 3, layer="raw/counts", batch="plate/well").loglik == expected.loglik
    assert topicstream.markers(topicstream.restore("saved", "run")).equals(topicstream.markers(expected))
