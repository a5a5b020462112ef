"""Which lists, columns and rows are taken for what, and which cells and features are the same."""

import json
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from common import assert_converts, counts, info, long_form, read_store, refused, run, table, write_10x, write_mtx

X = counts()
Y = counts(seed=1).set_axis(X.index)
SYMBOLS = [f"SYM{j}A" for j in range(20)]
BOTH = pd.concat([X.rename(index="a_{}".format), Y.rename(index="b_{}".format)])


def exported():
    run("fit store -k 1 -o run --force --schedule em:1")
    run("export run -o out.h5ad --force")
    found = ad.read_h5ad("out.h5ad")
    found.obs = found.obs.drop(columns=["k1", "topics_main"])
    return found


def assert_holds(expected):
    found = read_store("store")
    assert found.shape == expected.shape and found.loc[expected.index, expected.columns].equals(expected.astype(float))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_columns_that_describe_cells_become_annotations(kind):
    about = {"total_counts": X.sum(axis=1), "Cluster": 3, "X": 0.5, "Y": 7, "type": ["T", None] * 15}
    getattr(X.assign(**about), f"to_{kind}")("x")
    assert "total_counts" in assert_converts(X, "x")
    obs = exported().obs
    assert list(obs) == list(about) and (obs.Cluster == 3).all() and obs.type.isna().sum() == 15
    getattr(X.assign(my_score=4), f"to_{kind}")("y")
    refused("convert y -o other", naming=["my_score", "--annotation-column"])
    assert_converts(X, "y --annotation-column My_Score")
    assert_converts(X.assign(my_score=4), "y --annotation-column none")


def test_words_of_a_corpus_are_not_annotations():
    words = X.iloc[:, :5].set_axis(["age", "cluster", "day", "time", "tree"], axis=1)
    words.to_csv("x.csv")
    assert_converts(words, "x.csv")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_what_describes_genes_and_the_rows_that_are_no_genes_are_left_out(kind):
    rows = pd.concat([X.T, pd.DataFrame(9, ["cluster", "__no_feature"], X.index)])
    rows.insert(0, "Length", 300)
    rows.insert(0, "gene_name", [*SYMBOLS, "", ""])
    getattr(rows.rename_axis("Geneid"), f"to_{kind}")("x")
    assert_converts(X, "x")
    assert list(table("store", "features").name) == SYMBOLS


def test_tables_without_a_header():
    Path("series").mkdir()
    for name in ["lib1", "lib2"]:
        rows = pd.concat([X.iloc[int(name[-1])], pd.Series({"__no_feature": 99})])
        rows.to_csv(f"series/{name}.txt.gz", sep="\t", header=False)
    Path("series/README.txt").write_text("Counts from htseq-count, one file each.\nSee the paper, and cite it.\n")
    assert "README" in assert_converts(X[1:3].set_axis(["lib1", "lib2"]), "series")
    pd.concat([pd.DataFrame(9, ["N_unmapped"], X.index[:3]), X[:3].T]).to_csv("star.tab", sep="\t", header=False)
    refused("convert star.tab -o other", naming=["--count-column"])
    assert_converts(X[2:3].set_axis(["star"]), "star.tab --count-column 4")


def test_bd_rhapsody_antibodies_have_their_type():
    cells = X.set_axis([str(7 * i + 3) for i in range(30)])
    Path("x.csv").write_text("####\n## BD\n####\n" + cells.assign(**{"CD3|pAbO": 5}).to_csv(index_label="Cell_Index"))
    assert "1 Antibody Capture" in assert_converts(cells, "x.csv")


@pytest.mark.parametrize("header", ["x", "0", "V1", "my cells"])
def test_a_list_may_have_any_header(header):
    write_mtx("in/", "matrix.mtx", "barcodes.tsv", "features.tsv")
    Path("in/barcodes.tsv").write_text("\n".join([header, *X.index]))
    assert_converts(X, "in")


def test_rival_lists_are_ranked_or_refused():
    write_mtx("in/", "matrix.mtx", "barcodes.tsv", "features.tsv")
    Path("in/cells.txt").write_text("T\n" * 30)
    assert "cells.txt" in assert_converts(X, "in")
    Path("in/barcodes.csv").write_text("\n".join(X.index[::-1]))
    refused("convert in -o other", naming=["barcodes.csv", "--cells"])
    assert_converts(X.set_axis(X.index[::-1]), "in --cells in/barcodes.csv")


def test_a_table_of_cells_keeps_its_types_and_missing_values():
    write_mtx("in/", "matrix.mtx", "cells.csv", "features.tsv")
    columns = {"n": ["1", "NA"], "x": ["0.5", "2"], "ok": ["TRUE", "FALSE"], "id": ["007", "1"], "type": ["NA", "T"]}
    pd.DataFrame({name: values * 15 for name, values in columns.items()}, X.index).to_csv("in/cells.csv")
    assert_converts(X, "in")
    obs = exported().obs[:2]
    assert list(obs.dtypes.astype(str)) == ["Int64", "float64", "bool", "category", "category"]
    assert obs.astype(object).where(obs.notna(), None).values.tolist() == [
        [1, 0.5, True, "007", None],
        [None, 2, False, "1", "T"],
    ]


def test_categories_and_embeddings_survive():
    stage = pd.Categorical(["late", "early"] * 15, ["early", "unused", "late"], ordered=True)
    obs = pd.DataFrame({"stage": stage, "cluster": pd.Categorical([10, 2, None] * 10)}, X.index)
    data = ad.AnnData(X.to_numpy(), obs, X.T[[]], obsm={"X_umap": np.arange(60.0).reshape(30, 2)})
    data.write_h5ad("x.h5ad")
    assert_converts(X, "x.h5ad")
    found = exported()
    pd.testing.assert_frame_equal(found.obs, obs)
    assert np.array_equal(found.obsm["X_umap"], data.obsm["X_umap"])
    X.assign(stage=stage).to_parquet("x.parquet")
    assert_converts(X, "x.parquet")
    assert exported().obs.stage.cat.ordered


@pytest.mark.parametrize("shape", ["long", "wide"])
@pytest.mark.parametrize("kind", ["csv", "partitions"])
def test_a_cell_is_its_sample_and_barcode(shape, kind):
    form = long_form if shape == "long" else lambda frame: frame.rename_axis("barcode").reset_index()
    both = pd.concat([form(X).assign(donor="a", age=30), form(Y).assign(donor="b", age=41)])
    both.to_csv("x", index=False) if kind == "csv" else both.to_parquet("x", partition_cols=["donor"], index=False)
    run("convert x -o store")
    assert_holds(BOTH)
    assert table("store", "cells").loc[BOTH.index[-1], ["donor", "age", "barcode"]].tolist() == ["b", 41, X.index[-1]]
    run("fit store -k 1 -o run")
    pd.DataFrame({"barcode": X.index, "donor": "b", "type": "T"}).to_csv("types.csv", index=False)
    run("report run --groups types.csv")
    assert "T (30)" in Path("run/report.html").read_text()


def test_samples_under_an_unknown_name_are_not_summed():
    pd.concat([long_form(X).assign(who="a"), long_form(Y).assign(who="b")]).to_csv("x.csv", index=False)
    refused("convert x.csv -o store", naming=["who", "--sample-column"])
    run("convert x.csv -o store --sample-column who")
    assert_holds(BOTH)
    run("convert x.csv -o store --force --sample-column none")
    assert_holds(X + Y)


def test_features_are_matched_by_version_symbol_and_interval_but_not_by_row():
    write_10x("a.h5", X.add_suffix(".3"), names=SYMBOLS)
    write_10x("b.h5", Y.add_suffix(".4").iloc[:, ::-1])
    assert_converts(BOTH.add_suffix(".3"), "a.h5 b.h5")
    Y.set_axis(SYMBOLS, axis=1).to_csv("b.csv")
    assert "by symbol" in assert_converts(BOTH.add_suffix(".3"), "a.h5 b.csv")
    write_10x("c.h5", Y.rename(columns=lambda name: name if name < X.columns[2] else "MOUSE" + name))
    refused("convert a.h5 c.h5 -o other", naming=["c.h5", "only 2", X.columns[0], "--min-overlap"])
    run("convert a.h5 c.h5 -o other --min-overlap 0.1")

    write_mtx("a/", "matrix.mtx", "barcodes.tsv", "peaks.bed")
    Path("a/peaks.bed").write_text("".join(f"chr1\t{j}00\t{j}50\n" for j in range(1, 21)))
    write_10x("b.h5", Y.set_axis([f"chr1-{j}00-{j}50" for j in range(1, 21)], axis=1))
    assert_converts(BOTH.set_axis([f"chr1:{j}00-{j}50" for j in range(1, 21)], axis=1), "a b.h5")

    for name, frame in [("a", X), ("b", Y)]:
        ad.AnnData(frame.to_numpy(), frame[[]]).write_h5ad(f"{name}.h5ad")
    refused("convert a.h5ad b.h5ad -o numbered", naming=["--match-by-number"])
    assert_converts(BOTH.set_axis(map(str, range(20)), axis=1), "a.h5ad b.h5ad --match-by-number")
    run("fit a.h5ad -k 2 -o run")
    run("project run a.h5ad")
    refused("project run b.h5ad", naming=["--match-by-number"])


def test_a_transposed_anndata_needs_the_flag():
    ad.AnnData(X.T).write_h5ad("x.h5ad")
    refused("convert x.h5ad -o store", naming=["--orientation"])
    assert_converts(X, "x.h5ad --orientation features-by-cells")


@pytest.mark.parametrize(
    "flag",
    ["--layer a", "--modality a", "--cells a", "--features a", "--count-column a", "--orientation cells-by-features"],
)
def test_a_flag_that_no_input_obeys_is_refused(flag):
    Path("a").write_text("a\n")
    refused("convert", write_10x("x.h5", X), "-o store", flag, naming=["x.h5", flag.split()[0]])


def test_info_says_what_convert_would_take_and_writes_nothing():
    write_10x("a.h5", X, kinds=["Gene Expression"] * 15 + ["Peaks"] * 5)
    Y.assign(n_genes=1).to_csv("b.csv")
    seen = json.loads(run("info a.h5 b.csv --json").stdout)
    assert {path.name for path in Path().iterdir()} == {"a.h5", "b.csv"}
    run("convert a.h5 b.csv -o store")
    assert seen.items() <= info("store").items() and "n_genes" in " ".join(seen["notes"])


def test_a_page_with_a_wrong_checksum_is_refused():
    entries = pa.Table.from_pandas(long_form(X), preserve_index=False)
    pq.write_table(entries, "x.parquet", compression=None, write_page_checksum=True)
    Path("x.parquet").write_bytes(Path("x.parquet").read_bytes().replace(b"ENSG", b"ENSH", 1))
    refused("convert x.parquet -o store", naming=["x.parquet", "checksum"])
