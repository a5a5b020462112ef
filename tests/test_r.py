"""The R package passes R CMD check, which runs its own tests against the program, and opens saved objects."""

import os
import subprocess
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from common import PROGRAM, ROOT, needs_r


@needs_r
def test_r_cmd_check_is_clean():
    # Without a repository to ask, the check needs no network.
    Path("profile.R").write_text(f"options(repos = c(CRAN = 'file://{Path.cwd()}'))\n")
    Path("src/contrib").mkdir(parents=True)
    Path("src/contrib/PACKAGES").touch()
    path = f"{PROGRAM.parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "R_PROFILE_USER": str(Path("profile.R").resolve()), "LC_ALL": "C.UTF-8"}
    subprocess.run(["R", "CMD", "build", ROOT / "bindings/r"], env=env, check=True)
    subprocess.run(["R", "CMD", "check", "--no-manual", *Path().glob("*.tar.gz")], env=env, check=False)
    tests = "".join(file.read_text() for file in Path("topicstream.Rcheck/tests").glob("testthat.Rout*"))
    print(tests)
    assert Path("topicstream.Rcheck/00check.log").read_text().endswith("Status: OK\n")
    assert "[ FAIL 0 | WARN 0 | SKIP 0 |" in tests


@needs_r
@pytest.mark.parametrize("layout", [1, 2])
def test_objects_of_each_layout_go_on_working(layout):
    for name, folder in [(f"objects-v{layout}", "."), ("named", "named")]:
        with tarfile.open(ROOT / f"tests/fixtures/{name}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
    pd.read_parquet("markers.parquet").to_csv("markers.csv")
    Path("library").mkdir()
    subprocess.run(["R", "CMD", "INSTALL", "-l", "library", ROOT / "bindings/r"], check=True)
    Path("script.R").write_text(f"""
        library(topicstream, lib.loc = "library")
        options(topicstream.program = "{PROGRAM}")
        saved <- readRDS("fitted.rds")
        is_near <- function(found, expected) stopifnot(isTRUE(all.equal(found, expected, tolerance = 1e-3)))
        for (x in saved[c("seurat", "experiment")]) {{
          is_near(topic_contrast(x, "condition", "donor")$effect, read.csv("contrast.csv")$effect)
        }}
        saved$seurat@reductions$topics@misc$topicstream$run <- "run"
        saved$experiment@metadata$topicstream$topics$run <- saved$fit$run <- "run"
        for (x in saved) is_near(sort(topic_markers(x)$rate), sort(read.csv("markers.csv")$rate))
        stopifnot(ncol(read_fit(saved$experiment[, 5:36])$multipliers) == 4)
        for (x in readRDS("named/named.rds")) {{
          stopifnot(levels(name_topics(x, c(k2 = "B"))$topics_main) == c("T/NK $1", "B"))
        }}
    """)
    subprocess.run(["Rscript", "script.R"], check=True)
