"""Zarr, MuData, compressed HDF5, folders of samples, and archives."""

import gzip
import io
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import anndata as ad
import h5py
import hdf5plugin
import mudata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from common import STOPPED, assert_converts, counts, info, refused, run, table, write_10x, write_mtx

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
X = counts()
Y = counts(seed=1)
BOTH = pd.concat([X.rename(index="GSM1_{}".format), Y.rename(index="GSM2_{}".format)])


def annotated(layout=sp.csr_matrix):
    obs = X[[]].assign(type=pd.Categorical(["a", None, "b"] * 10), n=pd.array([1, None] * 15), ok=True)
    return ad.AnnData(layout(X.to_numpy(np.float32)), obs, X.T[[]])


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_in_small_chunks(version, layout):
    with ad.settings.override(zarr_write_format=version):
        annotated(layout).write_zarr("x.zarr", chunks=(7, 6) if layout is np.asarray else None)
    assert_converts(X, "x.zarr")
    assert table("store", "cells").isna().sum().to_dict() == {"type": 10, "n": 15, "ok": 0}
    assert_converts(X, shutil.make_archive("x", "zip", ".", "x.zarr"))
    if layout is sp.csr_matrix:
        Path("x.zarr/X/data", "0" if version == 2 else "c/0").unlink()
        refused("convert x.zarr -o other", naming=["x.zarr", "missing"])


@pytest.mark.parametrize(
    "options",
    [hdf5plugin.Zstd(), hdf5plugin.LZ4(), *map(hdf5plugin.Blosc, ["blosclz", "lz4", "zstd", "zlib", "snappy"])],
)
def test_hdf5_filters(options):
    frame = counts(200, 30)
    assert_converts(frame, write_10x("x.h5", frame, options=dict(options)))


def test_an_unknown_filter_is_named_and_is_no_damage():
    write_10x("x.h5", X, options=dict(hdf5plugin.BZip2()))
    message = run("convert x.h5 -o store", code=1).stderr
    assert "filter 307" in message and "damaged" not in message and "plugin" not in message


def test_mudata():
    protein = ad.AnnData(Y.iloc[:, :2].set_axis(X.index).add_prefix("ab"))
    data = mudata.MuData({"prot": protein, "rna": annotated()})
    data.obs["donor"] = "d1"
    data.write("x.h5mu")
    assert "prot" in assert_converts(X, "x.h5mu")
    assert set(table("store", "cells")) == {"type", "n", "ok", "donor"}
    assert_converts(protein.to_df(), "x.h5mu --modality prot")


def test_kb_and_alevin_fry():
    write_mtx("kb/counts_unfiltered/cells_x_genes.", "mtx", "barcodes.txt", "genes.txt", transpose=False)
    Path("kb/counts_unfiltered/cells_x_genes.genes.names.txt").write_text("A1\n" * 20)
    assert_converts(X, "kb")
    assert set(table("store", "features").name) == {"A1"}
    thirds = pd.concat([X, X.add_suffix("-U"), X.add_suffix("-A")], axis=1)
    write_mtx("fry/alevin/quants_mat", ".mtx", "_rows.txt", "_cols.txt", thirds, transpose=False)
    assert "20 Unspliced" in assert_converts(X, "fry")


def pack(name, mode, *paths):
    with tarfile.open(name, mode) as archive:
        for path in paths:
            archive.add(path)
    return name


def test_a_series_of_archives_and_compressed_files():
    write_mtx("filtered/", "matrix.mtx.gz", "barcodes.tsv.gz", "features.tsv.gz")
    Path("GSM2.h5.gz").write_bytes(gzip.compress(write_10x("x.h5", Y).read_bytes()))
    pack("GSE1_RAW.tar", "w", pack("GSM1.tar.gz", "w:gz", "filtered"), "GSM2.h5.gz")
    for _ in range(20):
        if run("convert GSE1_RAW.tar -o stepwise --max-time 0", code=None).returncode != STOPPED:
            break
    assert_converts(BOTH, "GSE1_RAW.tar")
    assert info("stepwise") == info("store") and not Path("stepwise/parts").exists()
    assert "reusing" in run("convert GSE1_RAW.tar -o store").stderr
    refused("convert", pack("deep.tar", "w", pack("outer.tar", "w", "GSE1_RAW.tar")), "-o other", naming=["within 3"])


def test_versions_of_the_same_cells_are_not_samples():
    Path("outs").mkdir()
    write_10x("outs/raw_feature_bc_matrix.h5", X)
    write_10x("outs/filtered_feature_bc_matrix.h5", X[:9])
    refused("convert outs -o store", naming=["raw_feature", "filtered_feature"])


def test_bad_archives_are_refused_by_their_own_name_and_leave_nothing():
    for name, kind in [("../escape", tarfile.REGTYPE), ("link", tarfile.SYMTYPE)]:
        with tarfile.open("x.tar", "w") as archive:
            member = tarfile.TarInfo(name)
            member.type, member.linkname = kind, ".."
            archive.addfile(member, io.BytesIO())
        refused("convert x.tar -o store", naming=["x.tar", name])
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("zeros", "w") as member:
        for _ in range(40):
            member.write(bytes(10**7))
    refused("convert x.zip -o store", naming=["x.zip", "200 times"])
    X.assign(broken="1 2").to_csv("x.csv")
    refused("convert", pack("x.tar", "w", "x.csv"), "-o store", naming=["x.tar/x.csv", "broken"])
    Path("cut.tar").write_bytes(Path("x.tar").read_bytes()[:3000])
    refused("convert cut.tar -o store", naming=["cut.tar", "cut off"])
    assert set(os.listdir()) == {"x.tar", "x.zip", "x.csv", "cut.tar"}


def test_r_files_are_told_the_way_out():
    Path("x.rds").write_bytes(gzip.compress(b"X\n\0\0\0\3" + bytes(40)))
    with h5py.File("x.h5seurat", "w") as file:
        file["cell.names"], file["assays/RNA/features"] = ["a"], ["b"]
    for name in ["x.rds", "x.h5seurat"]:
        refused("convert", name, "-o store", naming=[name, "writeMM"])


def test_a_virtual_dataset_needs_all_its_sources():
    layout = h5py.VirtualLayout(X.shape, "f4")
    for name, rows in [("top.h5", slice(0, 15)), ("bottom.h5", slice(15, 30))]:
        layout[rows] = h5py.VirtualSource(name, "counts", (15, 20))
        with h5py.File(name, "w") as file:
            file["counts"] = X[rows].astype("f4")
    annotated().write_h5ad("x.h5ad")
    with h5py.File("x.h5ad", "a") as file:
        del file["X"]
        file.create_virtual_dataset("X", layout)
    assert_converts(X, "x.h5ad")
    h5py.File("bottom.h5", "w").close()
    refused("convert x.h5ad -o other", naming=["x.h5ad", "bottom.h5", "missing"])


def test_the_table_of_a_spatialdata():
    root = zarr.open_group("slide.zarr", mode="w")
    root.create_group("tables")
    annotated().write_zarr("slide.zarr/tables/cells")
    assert_converts(X, "slide.zarr")
    annotated().write_zarr("slide.zarr/tables/nuclei")
    refused("convert slide.zarr -o other", naming=["tables/cells", "tables/nuclei"])
    assert_converts(X, "slide.zarr/tables/nuclei")


def test_samples_of_cell_ranger_s_count_and_multi():
    paths = [
        "ann/outs/filtered_feature_bc_matrix.h5",
        "pool/outs/per_sample_outs/bob/count/sample_filtered_feature_bc_matrix.h5",
    ]
    for path in paths:
        Path(path).parent.mkdir(parents=True)
        write_10x(path, X)
    run("convert", *paths, "-o store")
    assert list(table("store", "cells")["sample"].unique()) == ["ann", "bob"]
