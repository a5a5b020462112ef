"""Nothing is reused or shown once what made it has changed."""

import json
import os
import shutil
import struct
import zlib
from pathlib import Path

import anndata as ad
import pandas as pd
import pytest
from common import STOPPED, counts, info, refused, run, summary, write_10x


def test_an_input_with_its_old_size_and_time_is_still_checked():
    for value in (1, 2):
        (counts() * 0 + value).to_csv("x.csv")
        os.utime("x.csv", (1e9, 1e9))
        run("fit x.csv -k 1 -o", value)
    assert [summary(str(value))["data"]["total"] for value in (1, 2)] == [600, 1200]
    assert sorted(info(store)["total"] for store in Path().glob("*.store")) == [600, 1200]


def test_a_changed_list_is_noticed():
    write_10x("x.h5", counts())
    for start, code in [(0, 0), (5, 1)]:
        Path("keep.txt").write_text("\n".join(counts().index[start : start + 5]))
        os.utime("keep.txt", (1e9, 1e9))
        run("convert x.h5 -o store --keep-cells keep.txt", code=code)


@pytest.mark.parametrize(("flags", "code"), [("", 0), ("--label-column type --max-time 0", STOPPED)])
def test_the_same_counts_with_other_annotations_are_another_fit(flags, code):
    for name, labels in [("a", ["B", "T"] * 15), ("b", ["B"] * 15 + ["T"] * 15)]:
        ad.AnnData(counts(), obs=pd.DataFrame({"type": labels}, counts().index)).write_h5ad(f"{name}.h5ad")
        run(f"convert {name}.h5ad -o {name}")
    run("fit a -k 2 -o run", flags, code=code)
    refused("fit b -k 2 -o run", flags, naming=["different names or annotations"])


def test_other_defaults_do_not_keep_a_run_from_going_on(small):
    run("fit", small, "-k 3 -o run --max-time 0", code=STOPPED)
    Path("run/checkpoint.previous.bin").unlink()
    data = Path("run/checkpoint.bin").read_bytes()[:-12]
    end = 20 + struct.unpack_from("<Q", data, 12)[0]
    header = json.loads(data[20:end])
    header["settings"].update(tolerance=0.5, kkt_every=7, max_iterations=900)
    text = json.dumps(header).encode()
    data = data[:12] + struct.pack("<Q", len(text)) + text + data[end:]
    Path("run/checkpoint.bin").write_bytes(data + struct.pack("<QI", len(data), zlib.crc32(data)))
    refused("fit", small, "-k 3 -o run --tolerance 3", naming=["--tolerance was 0.5, now 3"])
    run("fit", small, "-k 3 -o run")
    assert summary("run")["settings"]["tolerance"] == 0.5


@pytest.mark.parametrize("change", ["fit store -k 2 -o run --force", "resume run --iterations 2"])
def test_what_was_made_from_a_fit_goes_with_it(small, change):
    shutil.copytree(small, "store")
    run("fit store -k 3 -o run --schedule em:2")
    for words in ["report run", "report run -o run/edited.html", "project run store"]:
        run(words)
    edited = Path("run/edited.html").read_text().replace("Topics of", "My topics of")
    Path("run/edited.html").write_text(edited)
    assert "projected-store.tsv: belongs to the earlier fit" in run(change).stderr
    assert not any(Path("run", name).exists() for name in ["markers.parquet", "report.html", "report-figures"])
    assert Path("run/edited.html").read_text() == edited


def test_a_report_elsewhere_keeps_no_old_figures_and_uses_no_other_fit_s_markers(small):
    for k in (4, 3):
        run("fit", small, "-k", k, "-o run --force")
        run("report run -o page.html")
    assert sorted(path.name[-6:-4] for path in Path("page-figures").glob("volcano*")) == ["k1", "k2", "k3"]
    page = Path("page.html").read_text()
    run("fit", small, "-k 3 -o other --schedule em:1")
    run("markers other")
    shutil.copy("other/markers.parquet", "run")
    run("report run -o page.html")
    assert Path("page.html").read_text() == page


def test_a_choice_of_k_on_other_counts_is_marked(small):
    run("fit", small, "-k 2 -o run")
    run("select-k", write_10x("x.h5", counts()), "-k 2 --restarts 1 -o choice")
    assert "other counts" in run("report run --select-k choice").stderr
