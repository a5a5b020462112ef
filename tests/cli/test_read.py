"""Count files as other tools write them."""

import gzip
from pathlib import Path

import anndata as ad
import duckdb
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from common import assert_converts, counts, info, long_form, read_store, refused, run, table, write_10x, write_mtx

X = counts()


@pytest.mark.parametrize("types", [("i4", "i8", "i8"), ("f4", "u2", "f8"), ("u1", ">i4", "u4"), ("f8", "f4", "u8")])
@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "gzip", "shuffle": True, "chunks": (7,)}, {"compression": "gzip"}, {"compression": "lzf"}],
)
def test_10x_with_any_types_and_filters(types, options):
    assert_converts(X, write_10x("no-extension", X, types=types, options=options))


def test_10x_extra_groups_feature_types_and_locks():
    write_10x("x.h5", X, kinds=["Gene Expression"] * 15 + ["Peaks"] * 5)
    # The file stays open, and so locked, for writing.
    with h5py.File("x.h5", "a") as file:
        file["droplet_latents/cell_size"] = [1.0]
        file.flush()
        assert "left out 5 Peaks" in assert_converts(X.iloc[:, :15], "x.h5")
    assert_converts(X.iloc[:, 15:], "x.h5 --feature-type Peaks")
    assert_converts(X, "x.h5 --feature-type all")
    refused("convert x.h5 -o other --feature-type CRISPR", naming=["Peaks"])


def test_entries_are_sorted_summed_and_exact():
    frame = pd.DataFrame([[7, 0, 2**40 + 1], [0, 0, 0]], ["c", "c"], ["g", "g", "h"])
    parts = {"data": [2**40 + 1, 3, 0, 4], "indices": [2, 0, 1, 0], "indptr": [0, 4, 4]}
    messages = assert_converts(frame, write_10x("x.h5", frame, types=["i8"] * 3, **parts))
    assert "summed 1 duplicate" in messages and info("store")["total"] == 2**40 + 8


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"indptr": [0, 3, 2]}, "decreases"),
        ({"indptr": [0, 1, 3]}, "ends at 3"),
        ({"indptr": [0, 4]}, "indptr has 2"),
        ({"indices": [0, 1, 0, 2]}, "out of range"),
        ({"indices": [0, 1, 0, -1]}, "out of range"),
        ({"data": [1, 1, 1]}, "3 values"),
        ({"data": [1, 1, -1, 1]}, 'cell "d", feature "g" has a negative'),
        ({"data": [1, np.nan, 1, 1]}, 'cell "c", feature "h" has a missing'),
        ({"data": [1, 1, 1, np.inf]}, "limit"),
        ({"data": [1, 1, 1, 0.5]}, "--allow-fractional"),
    ],
)
def test_broken_matrices_are_refused(parts, cause):
    frame = pd.DataFrame(np.ones((2, 2)), ["c", "d"], ["g", "h"])
    refused("convert", write_10x("x.h5", frame, types=["f8"] * 3, **parts), "-o store", naming=["x.h5", cause])
    assert not Path("store").exists()


def test_damaged_and_foreign_files_are_refused():
    write_10x("whole.h5", X)
    X.to_parquet("whole.parquet")
    Path("whole.csv.gz").write_bytes(gzip.compress(X.to_csv().encode()))
    for path in list(Path().glob("whole.*")):
        Path("cut").write_bytes(path.read_bytes()[:-200])
        refused("convert cut -o store", naming=["cut"])
    for contents in [b"", b"PK\x03\x04\x00\x00\x00", b"just some words\n"]:
        Path("junk").write_bytes(contents)
        refused("convert junk -o store", naming=["junk"])
    refused("convert absent.h5 -o store", naming=["absent.h5"])


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("frame", [X, X.iloc[:20]], ids=["oblong", "square"])
def test_h5ad_layouts(layout, frame):
    data = ad.AnnData(layout(frame.to_numpy(np.float32)), frame[[]], frame.T[[]])
    data.write_h5ad("x.h5ad", compression="lzf")
    assert_converts(frame, "x.h5ad")


def test_h5ad_layers_annotations_and_nullable_indexes():
    obs = pd.DataFrame({"type": pd.Categorical(["a", None, "b"] * 10), "n": pd.array([1, None] * 15)}, X.index)
    data = ad.AnnData(X.astype(float))
    data.obs, data.raw, data.layers["counts"], data.X = obs, data.copy(), X.to_numpy() * 2, X.to_numpy() / 3
    data.write_h5ad("x.h5ad")
    with h5py.File("x.h5ad", "a") as file:
        file.move("obs/_index", "names")
        file["obs/_index/mask"], file["obs/_index/values"] = np.zeros(30, bool), file["names"]
    refused("convert x.h5ad -o store", naming=["fractional", "--layer counts", "raw"])
    refused("convert x.h5ad -o store --layer spliced", naming=["counts"])
    assert_converts(X * 2, "x.h5ad --layer counts")
    assert_converts(X, "x.h5ad --layer raw")
    assert_converts(X / 3, "x.h5ad --allow-fractional")
    cells = table("store", "cells")
    assert list(cells.type[:3].fillna("-")) == ["a", "-", "b"] and cells.n.isna().sum() == 15


def test_loom():
    with h5py.File("x.loom", "w") as file:
        file.create_dataset("matrix", data=X.T, chunks=(8, 8))
        file["row_attrs/Gene"], file["col_attrs/CellID"] = list(X.columns), list(X.index)
        file["col_attrs/Cluster"], file["layers/spliced"] = np.arange(30), X.T * 3
    assert_converts(X * 3, "x.loom --layer spliced")
    assert_converts(X, "x.loom")
    assert list(table("store", "cells").Cluster) == list(range(30))


def duckdb_writer(options):
    return lambda data, path: duckdb.from_arrow(data).query("data", f"copy data to '{path}' ({options})")


WRITERS = {
    "pyarrow": pq.write_table,
    "pyarrow-v2": lambda data, path: pq.write_table(data, path, data_page_version="2.0", compression="brotli"),
    "polars": lambda data, path: pl.from_arrow(data).write_parquet(path),
    "duckdb": duckdb_writer("format parquet"),
    "duckdb-v2": duckdb_writer("format parquet, parquet_version v2, compression zstd"),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_long_parquet_with_text_ids_and_with_gaps(write):
    write(pa.Table.from_pandas(long_form(X).astype({"gene": "category"}), preserve_index=False), "text.parquet")
    run("convert text.parquet -o text")
    assert read_store("text").loc[X.index, X.columns].equals(X.astype(float))
    numbered = X.set_axis(np.arange(30) * 7 + 2).set_axis(np.arange(20) * 10**9, axis=1)
    entries = pa.Table.from_pandas(long_form(numbered, ["soma_dim_0", "soma_dim_1", "soma_data"]), preserve_index=False)
    Path("shards").mkdir()
    Path("shards/_SUCCESS").touch()
    write(entries[:100], "shards/a.parquet")
    write(entries[100:], "shards/b.parquet")
    assert_converts(numbered.rename(index=str, columns=str), "shards")


def test_flags_name_other_columns():
    long_form(X, ["who", "what", "many"]).sort_index().to_parquet("x.parquet", index=False)
    refused("convert x.parquet -o store", naming=["--cell-column"])
    run("convert x.parquet -o store --cell-column who --feature-column what --count-column many")
    assert read_store("store")[X.columns].equals(X.astype(float))


def test_sorting_on_disk_gives_the_same_store():
    frame = counts(2000, 400).set_axis(range(2000)).set_axis(range(400), axis=1)
    long_form(frame).to_parquet("x.parquet", index=False)
    assert_converts(frame.rename(index=str, columns=str), "x.parquet --memory 1M --threads 3")
    run("convert x.parquet -o roomy --threads 1")
    assert info("store") == info("roomy")


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(
    ("names", "marker"), [(["genes", "expressions"], 1), (["gene_token_id", "gene_expression"], 0)]
)
def test_a_row_per_cell_with_lists(write, names, marker):
    genes = [[1] * marker + list(np.flatnonzero(row) + 3) for row in X.to_numpy()]
    values = [[-2.0] * marker + list(row[row > 0].astype(float)) for row in X.to_numpy()]
    cells = pa.table({names[0]: genes, names[1]: values, "drug": ["a", "b"] * 15, "BARCODE_SUB_LIB_ID": X.index})
    Path("shards").mkdir()
    write(cells[:10], "shards/part-2.parquet")
    write(cells[10:], "shards/part-10.parquet")
    features = pd.DataFrame({"gene_symbol": X.columns.str.lower(), "ensembl_id": X.columns, "token_id": range(3, 23)})
    features.to_parquet("genes.parquet")
    assert_converts(X, "shards --features genes.parquet")
    assert list(table("store", "cells").drug) == ["a", "b"] * 15
    assert_converts(X.set_axis([str(token) for token in range(3, 23)], axis=1), "shards")
    features[1:].to_csv("short.csv", index=False)
    refused("convert shards -o other --features short.csv", naming=["id 3"])


@pytest.mark.parametrize(
    "frame", [X, X.T, X.rename_axis("well"), X.set_axis(np.arange(30) ** 2), X.set_axis(range(5, 95, 3))]
)
def test_wide_pandas_tables(frame):
    frame.to_parquet("x.parquet")
    expected = X if len(frame) == 20 else frame.rename(index=str)
    assert "orientation" in assert_converts(expected, "x.parquet")


@pytest.mark.parametrize("frame", [X, X.iloc[:20]], ids=["oblong", "square"])
def test_matrix_market_folders(frame):
    write_mtx("tenx/", "matrix.mtx.gz", "barcodes.tsv.gz", "features.tsv.gz", frame)
    assert "rows are features" in assert_converts(frame, "tenx")
    write_mtx("kb/cells_x_genes.", "mtx", "barcodes.txt", "genes.txt", frame, transpose=False)
    assert "rows are cells" in assert_converts(frame, "kb")


def test_geo_prefixes_and_broken_matrix_market():
    write_mtx("geo/GSM1_", "matrix.mtx", "barcodes.tsv", "genes.tsv")
    write_mtx("geo/GSM10_", "matrix.mtx", "barcodes.tsv", "genes.tsv", X[:7])
    assert_converts(pd.concat([X.rename(index="GSM1_{}".format), X[:7].rename(index="GSM10_{}".format)]), "geo")
    assert_converts(X[:7], "geo/GSM10_matrix.mtx")
    path = Path("geo/GSM1_matrix.mtx")
    lines = path.read_text().splitlines()
    for last, cause in [([], "cut off"), (["21 1 1"], "outside"), (["1 1 x"], "numbers"), (["1 1 1"] * 2, "follows")]:
        path.write_text("\n".join(lines[:-1] + last))
        refused("convert", path, "-o other", naming=[path, cause])
    Path("geo/GSM1_barcodes.tsv").write_text("A\nB\n")
    refused("convert", path, "-o other", naming=["lists 2 cells"])


TEXTS = {
    "plain": X.to_csv().encode(),
    "genes in rows": X.T.to_csv(sep="\t").encode(),
    "gzip": gzip.compress(X.to_csv().encode()),
    "bom and crlf": X.to_csv(lineterminator="\r\n").encode("utf-8-sig"),
    "old mac": X.to_csv(lineterminator="\r").encode(),
    "utf-16": X.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": X.to_csv(sep="\t").encode("utf-16-le"),
    "semicolons": X.astype(float).to_csv(sep=";", decimal=",").encode(),
    "title rows": ("My counts, day 1\n\n" + X.to_csv() + ",,,\n").encode(),
    "R": X.T.to_csv(sep=" ", index_label=False, quoting=2).encode(),
    "long": long_form(X).sort_values(["gene", "cell"]).to_csv(index=False).encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name):
    Path("x").write_bytes(TEXTS[name])
    run("convert x -o store")
    found = read_store("store")
    assert found.shape == X.shape and found.loc[X.index, X.columns].equals(X.astype(float))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b",a,b\nx,1,2\ny,3,4\n", "--orientation"),
        (b"cell,a,b\nx,1,2\ny,3\nz,1,1\n", "line 3"),
        (b"cell,a,b\nx,1,2\ny,NA,4\n", 'cell "y", feature "a"'),
        (b'cell,a,b\nx,"1,234",2\n', "1,234"),
        (b"cell;a;b\nx;1.000;2\n", "thousands"),
        (b"cell,a,b\ncaf\xe9,1,2\n", "UTF-8"),
        (b"cell,a,b\nx,1,2\nTotal,1,2\n", "totals"),
        (b"cell,a,b\nx,1,2\n,1,2\n", "no name"),
        (b"GAPDH,ACTB\n1,2\n3,4\n", "row names"),
    ],
)
def test_ambiguous_text_is_refused(text, cause):
    Path("x.csv").write_bytes(text)
    refused("convert x.csv -o store", naming=["x.csv", cause])


def test_many_files_are_aligned_by_id():
    first, second = X.iloc[:, :15], X.iloc[:10, :4:-1]
    for name, frame in [("a", first), ("b", second)]:
        Path(name).mkdir()
        write_10x(f"{name}/filtered.h5", frame)
    both = pd.concat([first.rename(index="a_{}".format), second.rename(index="b_{}".format)])
    assert_converts(both.fillna(0), "a/filtered.h5 b/filtered.h5")
    assert_converts(both.dropna(axis=1), "a/filtered.h5 b/filtered.h5 --join intersection")
    assert list(table("store", "cells")["sample"]) == ["a"] * 30 + ["b"] * 10
    other = write_10x("c.h5", X.add_prefix("other"))
    refused("convert a/filtered.h5", other, "-o other", naming=["c.h5", "no feature id"])


def test_annotations_of_many_files_are_merged():
    for name, obs in [("a", {"sample": "s1", "age": 3}), ("b", {"age": 4.5, "sex": "f"})]:
        var = pd.DataFrame({"gene_ids": X.columns}, [f"{name}{j}" for j in range(20)])
        ad.AnnData(X.to_numpy(), X[[]].assign(**obs), var).write_h5ad(f"{name}.h5ad")
    run("convert a.h5ad b.h5ad -o store")
    cells = table("store", "cells").iloc[[0, -1]].drop(columns="barcode").fillna("-")
    assert cells.to_dict("list") == {
        "sample": ["a", "b"],
        "sample_original": ["s1", "-"],
        "age": [3, 4.5],
        "sex": ["-", "f"],
    }
    assert info("store")["features"] == 20


def test_filters():
    write_10x("x.h5", X, names=["MT-A", "AMT-B", *"CDEFGHIJKLMNOPQRST"])
    Path("cells.txt").write_text("\r\n".join(X.index[:5]), encoding="utf-16")
    Path("genes.txt").write_text(f"C\n{X.columns[3]}\nmisspelt\n")
    assert_converts(X[:5], "x.h5 --keep-cells cells.txt")
    assert_converts(X[5:], "x.h5 --drop-cells cells.txt")
    assert "misspelt" in assert_converts(X.iloc[:, 2:4], "x.h5 --keep-features genes.txt")
    assert_converts(X.drop(columns=X.columns[2:4]), "x.h5 --drop-features genes.txt")
    assert_converts(X.iloc[:, 1:], "x.h5 --drop-pattern MT-")
    kept = X[(X.sum(axis=1) >= 20) & ((X > 0).sum(axis=1) >= 12)]
    assert 0 < len(kept) < len(X)
    assert_converts(kept.loc[:, (kept > 0).sum() >= 10], "x.h5 --min-counts 20 --min-features 12 --min-cells 10")
    expected = np.outer(X.sum(axis=1), X.sum()) / X.sum().sum()
    top = (X * np.log(X.where(X > 0, 1) / expected)).sum().nlargest(6).index
    assert_converts(X[sorted(top)], "x.h5 --top-features 6")
    refused("convert x.h5 -o other --min-counts 99999", naming=["no cells"])


def stereo_seq(**cells):
    """Each count of X, in two halves at two positions."""
    entries = long_form(X, ["cell", "geneID", "MIDCount"]).sort_index()
    number = X.index.get_indexer(entries.pop("cell"))
    halves = [entries.assign(x=100 + number, y=y, MIDCount=(entries.MIDCount + y - 100) // 2) for y in (100, 101)]
    rows = pd.concat(half.assign(**dict.fromkeys(cells, number)) for half in halves)
    body = rows[["geneID", "x", "y", "MIDCount", *cells]].assign(ExonCount=0).to_csv(sep="\t", index=False)
    Path("slide.gem").write_text("#FileFormat=GEMv0.1\n#OffsetX=0\n" + body)
    return rows


@pytest.mark.parametrize("column", ["CellID", "label"])
def test_stereo_seq_cells(column):
    stereo_seq(**{column: None})
    run("convert slide.gem -o store")
    assert np.array_equal(read_store("store")[X.columns], X)


def test_stereo_seq_spots_keep_their_positions():
    rows = stereo_seq()
    run("convert slide.gem -o store")
    totals = rows.groupby(rows.x.astype(str) + "_" + rows.y.astype(str)).MIDCount.sum()
    assert read_store("store").sum(axis=1).to_dict() == totals.to_dict()
    assert table("store", "cells").loc["103_101", ["x", "y"]].tolist() == [103, 101]


def test_a_list_of_molecules_has_no_counts():
    stereo_seq(cell_id=None).drop(columns="MIDCount").assign(z=1).to_csv("molecules.csv", index=False)
    refused("convert molecules.csv -o store", naming=["--count-column"])


def test_labels_of_regions_and_sections_are_not_merged_into_cells():
    rows = stereo_seq()
    rows.assign(label=np.where(rows.x < 110, "cortex", "medulla")).to_csv("regions.csv", index=False)
    run("convert regions.csv -o store")
    assert info("store")["cells"] == len(rows.groupby(["x", "y"]))
    pd.concat(rows.assign(cell=rows.x, section=name) for name in "ab").to_csv("sections.csv", index=False)
    refused("convert sections.csv -o other", naming=["section", "--sample-column"])
