"""Every command keeps its peak resident memory within --memory, or refuses and says what it needs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from common import command, counts, refused, run, table, write_10x
from guiding import write_sets

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the peak is measured as on Linux")
# A child's peak starts at its parent's, so the program is started from a small process.
METER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(os.waitstatus_to_exitcode(status), usage.ru_maxrss * 1024 / 1e6)
"""
# The size of the long side. TOPICSTREAM_SIDE=10000000 tries that of a large atlas.
SIDE = int(os.environ.get("TOPICSTREAM_SIDE", "300000"))


def assert_keeps_to_the_least_budget(*words):
    """Starts with too little, and raises the budget to what each refusal asks for."""
    budget = 64
    for _ in range(8):
        words_now = command([*words, f"--threads 3 --memory {budget}M"])
        done = subprocess.run([sys.executable, "-Sc", METER, *words_now], capture_output=True, text=True, check=True)
        code, peak = map(float, done.stdout.split()[-2:])
        assert peak <= budget, f"{peak:.0f} MB with --memory {budget}M"
        if code == 0:
            return
        asked = re.search(r"pass --memory (\d+)M", done.stderr)
        assert code == 1 and asked and int(asked[1]) > budget, done.stderr
        budget = int(asked[1])
    pytest.fail("the refusals never named an amount that is enough")


@pytest.mark.parametrize("flags", ["-k 12", "-k 2 --weights balanced", "-k 12 --variational"])
def test_subsamples_keep_to_the_budget(wide, flags):
    assert_keeps_to_the_least_budget("fit", wide, "-o run --max-iterations 3", flags)


def test_gene_sets_keep_to_the_budget(wide):
    topics = table(wide.with_name("truth"), "F")
    markers = [topics[topic].div(topics.sum(axis=1)).nlargest(400).index for topic in topics]
    write_sets("sets.gmt", {str(at): markers[at % 3][at:] for at in range(60)})
    assert_keeps_to_the_least_budget("fit", wide, "-k 3 -o run --max-iterations 3 --gene-sets sets.gmt")


@pytest.fixture(scope="module", params=["cells", "features"])
def folder(request, tmp_path_factory):
    """A fit of many cells with many annotations, or of many features, all with long names."""
    folder = tmp_path_factory.mktemp(request.param)
    side = np.arange(SIDE if request.param == "cells" else min(SIDE, 1_000_000))
    x = sp.csr_matrix((1 + side % 3, (side, side % 40)), dtype="f4")
    x = x if request.param == "cells" else x.T.tocsr()
    obs, var = (pd.DataFrame(index=[f"{'long' * 10}:{i:08}-{i + 1:08}" for i in range(count)]) for count in x.shape)
    labels = pd.Categorical.from_codes(np.arange(len(obs)) % 2, ["a rather long label of B cells", "T"])
    obs = obs.assign(**{f"label{i}": labels for i in range(8)}, number=np.arange(len(obs)) / 7)
    ad.AnnData(x, obs, var).write_h5ad(folder / "x.h5ad")
    obs[["label0", "label1"]].to_csv(folder / "labels.csv")
    ad.AnnData(2 * x, obs[[]], var).write_h5ad(folder / "more.h5ad")
    run("fit x.h5ad --store store -k 2 -o run --schedule em:1", cwd=folder)
    run("fit store -k 2 -o means --variational --init random --max-iterations 1", cwd=folder)
    return folder


@pytest.mark.parametrize(
    "words",
    [
        "convert x.h5ad -o converted --min-cells 1 --keep-cells labels.csv",
        "info store",
        "verify store",
        "verify run",
        "fit store -k 3 -o default --max-iterations 1",
        "fit store -k 2 -o annotated --schedule em:1 --label-column label0",
        "fit store -k 2 -o labelled --schedule em:1 --init-labels labels.csv",
        "fit store -k 2 -o given --schedule cd+ex:1 --init-h run/H.parquet --init-w run/W.parquet",
        "fit store -k 2 -o weighted --schedule em:1 --weights balanced",
        "fit store -k 3 -o variational --variational --max-iterations 3",
        "update means more.h5ad -o updated --new-topics 1 --max-iterations 3",
        "intervals means -o intervals.parquet",
        "project means store -o bounded.parquet --intervals 0.9",
        "export means -o bounded.h5ad --intervals 0.9",
        "export means -o peaks --format bed",
        "resume run --iterations 1",
        "select-k store -k 1 --restarts 2 -o choice",
        "markers run -o markers.csv",
        "project run store -o labelled.tsv --transfer label0 ",
        "compare run run/F.parquet -o comparison",
        "info x.h5ad",
        "report run --groups labels.csv --group-by label1",
        "report run --group-by number",
        "export run -o topics.h5ad",
        "export run -o tables",
        "export run -o study --format cnmf",
        "describe run -o topics.tsv",
    ],
)
def test_peak_memory(folder, words, monkeypatch):
    monkeypatch.chdir(folder)
    assert_keeps_to_the_least_budget(words)


@pytest.mark.parametrize("flags", [f"--cells {SIDE} --depth 5", "--cells 20 --features 300000 -k 10"])
def test_peak_memory_of_a_simulation(flags):
    assert_keeps_to_the_least_budget("simulate -o x.h5 --truth truth", flags)


def test_a_text_annotation_may_exceed_2_gib():
    labels = pd.Categorical.from_codes(np.arange(2200) % 2, ["a" * 2**20, "b" * 2**20])
    data = ad.AnnData(counts(2200, 3))
    data.obs["essay"] = labels
    data.write_h5ad("x.h5ad")
    run("convert x.h5ad -o store --memory 200M")
    assert pq.read_table("store/cells.parquet", read_dictionary=["essay"])["essay"][2199].as_py() == "b" * 2**20


def test_a_dataset_in_one_chunk_is_part_of_the_plan():
    with h5py.File("x.loom", "w") as file:
        file.create_dataset("matrix", data=np.eye(2500, dtype="f8"), chunks=(2500, 2500), compression="lzf")
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.arange(2500), np.arange(2500)
    assert_keeps_to_the_least_budget("convert x.loom -o store")


def test_an_unclosed_quote_is_named_without_reading_on():
    Path("x.csv").write_text(counts().to_csv() + '"' + counts().to_csv(header=False) * 2000)
    refused("convert x.csv -o store", naming=["line 32", "quote"])


def test_the_default_budget_is_the_job_s(small):
    failed = run("fit", small, "-k 4000 -o run", code=1, env={"SLURM_MEM_PER_NODE": 100})
    assert "--memory is 78.6 MB" in failed.stderr


def test_the_search_s_buffers_take_no_threads_from_the_passes():
    write_10x("x.h5", counts(300, 3000))
    run("convert x.h5 -o store")

    def per_thread(flags):
        refusal = run("fit store -k 100 -o run --memory 45M", flags, code=1).stderr
        return float(re.search(r"([\d.]+) MB for the threads' buffers", refusal)[1])

    assert per_thread("") <= per_thread("--init random")
