"""No command deletes or replaces what it should not."""

import shutil
from pathlib import Path

import anndata as ad
import pytest
from common import ROOT, STOPPED, counts, flip, refused, run, write_10x


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def plant(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"mine: {name}")
    return {Path(name): Path(name).read_bytes() for name in names}


@pytest.fixture
def fitted():
    ad.AnnData(counts()).write_h5ad("x.h5ad")
    run("fit x.h5ad --store store -k 2 -o run")


@pytest.mark.parametrize("path", ["data", "missing/../data", "link", "link/raw/..", "missing/../link/."])
def test_a_folder_of_the_user_s_is_refused_by_any_path(fitted, path):
    plant("data/raw/reads.fastq", "data/manifest.bin", "data/checkpoint.bin", "data/.run.lock", "data/.store.lock")
    Path("link").symlink_to("data")
    write_10x("bad.h5", -counts())
    before = contents()
    for words in ["convert bad.h5 --force", "fit store -k 2 --force", "select-k store -k 2"]:
        refused(words, "-o", path, naming=["not a topicstream"])
    assert contents() == before and not Path("missing").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit store -k 2 -o missing/../store", "not a topicstream run"),
        ("fit store -k 2 -o run --init-w run/W.parquet", "is an input"),
        ("convert x.h5ad -o run", "not a topicstream store"),
        ("export run -o x.h5ad", "is an input"),
        ("report run -o x.h5ad", "is an input"),
        ("report run --groups cells.csv -o cells.csv", "is an input"),
        ("project run cells.csv -o ./missing/../cells.csv", "is an input"),
        ("project run store -o store/cells.parquet", "part of the store"),
        ("markers run -o link.parquet", "part of the run"),
        ("simulate -o new.h5 --truth run", "part of the run"),
        ("report run -o store/parts/page.html", "part of the store"),
        ("report run -o /dev/null", "not a regular file"),
    ],
)
def test_force_replaces_no_input_and_no_part(fitted, words, cause):
    counts().to_csv("cells.csv")
    Path("link.parquet").symlink_to("run/L.parquet")
    before = contents()
    refused(words, "--force", naming=[cause])
    assert contents() == before


def test_a_renamed_source_is_still_an_input(fitted):
    Path("x.h5ad").rename("y.h5ad")
    refused("export run -o y.h5ad --force", naming=["is an input"])


@pytest.mark.parametrize("fault", ["TOPICSTREAM_FAIL_AT", "TOPICSTREAM_KILL_AT"])
@pytest.mark.parametrize("words", ["convert x.h5ad -o store", "fit store -k 3 -o run --schedule em:1"])
def test_the_user_s_files_in_a_store_or_run_outlive_a_failure_at_each_step(fitted, words, fault):
    mine = plant("store/parts/a.done", "store/.rows.chunks.tmp", "run/markers.parquet", "run/report.html")
    for point in range(100):
        done = run(words, "--force", code=None, env={fault: point})
        assert mine.items() <= contents().items()
        if done.returncode == 0:
            break
    assert 15 < point < 99 and not list(Path().rglob("*.changed-*")) and not list(Path().rglob(".topicstream-*"))


def test_a_file_of_the_user_s_under_one_of_our_names_is_refused(fitted):
    run("fit store -k 2 -o stopped --max-time 0", code=STOPPED)
    mine = plant("stopped/summary.json", "run/markers.parquet")
    refused("fit store -k 2 -o stopped --force", naming=["summary.json", "not a file that topicstream wrote"])
    refused("markers run --force", naming=["markers.parquet", "not a file that topicstream wrote"])
    assert mine.items() <= contents().items()


def test_a_figure_of_the_user_s_is_refused(fitted):
    mine = plant("run/report-figures/structure.svg")
    refused("report run --force", naming=["structure.svg", "not a file that topicstream wrote"])
    assert mine.items() <= contents().items()


def test_a_damaged_file_is_rebuilt_and_kept_aside(fitted):
    flip("store/rows.chunks")
    assert "rows.chunks.changed-1" in run("convert x.h5ad -o store --force").stderr
    run("verify store")


def test_the_files_of_the_first_release_are_known_as_ours():
    shutil.copytree(ROOT / "tests/fixtures/v1", ".", dirs_exist_ok=True)
    run("fit store -k 3 -o finished --force")
    run("convert", write_10x("x.h5", counts()), "-o store --force")
    assert not list(Path().rglob("*.changed-*"))
