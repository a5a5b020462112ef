"""Every code block of the README, the tutorial, the recipes and the other PAGES runs."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import anndata as ad
import nbformat
import numpy as np
import pandas as pd
import pytest
import topicstream
from common import PROGRAM, ROOT, SHARED, STOPPED, TARGET, needs_r, needs_shared, run, summary
from jupyter_client import AsyncKernelManager
from launching import Launcher
from nbclient import NotebookClient
from scipy.io import mmwrite

PAGES = [
    "README.md",
    "docs/command-line.md",
    "docs/tutorial-r.md",
    "docs/names.md",
    "docs/recipes.md",
    "docs/python.md",
    "docs/r.md",
    "docs/cnmf.md",
    "docs/gene-sets.md",
    "docs/variational.md",
    "docs/update.md",
]


def blocks(page, language):
    found = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    return [textwrap.dedent(code) for _, own, code in found if language in (own, None)]


def shell(script, code=0, cwd=None, **variables):
    path = os.pathsep.join([str(Path.cwd() / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**os.environ, "PATH": path, "MPLBACKEND": "agg", **variables}
    done = subprocess.run(["bash", "-ec", script], env=env, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def study():
    """The files that the pages name, with simulated counts."""
    adata = topicstream.simulate(400, 200, 4, depth=300)
    donor = np.arange(adata.n_obs) % 4
    adata.obs["donor"] = [f"d{number}" for number in donor]
    adata.obs["condition"] = np.where(donor < 2, "control", "treated")
    adata.obs["cell_type"] = [f"type {number}" for number in adata.obsm["true_proportions"].argmax(axis=1)]
    adata.layers["counts"] = adata.X
    adata.write_h5ad("cells.h5ad")
    adata[:50].copy().write_h5ad("new.h5ad")
    Path("hallmark.gmt").write_text("\t".join(["set", "", *adata.var_names[:20]]))
    for seed in [1, 2]:
        run(f"simulate -o donors/{seed}.h5 --cells 200 --features 200 --depth 300 --seed {seed}")
    return adata


def test_no_block_is_left_out():
    tested = {"README.md": ["sh", "python"], "docs/python.md": ["python"], "docs/r.md": ["sh", "r"]}
    tested["docs/tutorial-r.md"] = ["r"]
    for page in PAGES:
        assert sum(len(blocks(page, language)) for language in tested.get(page, ["sh"])) == len(blocks(page, None))
    assert len(blocks("README.md", "sh")) == 3 and len(blocks("docs/recipes.md", "sh")) == 4


def test_the_readme_s_set_up():
    install, scripts, _ = blocks("README.md", "sh")
    # Other tests are using the package that is installed, so this one goes elsewhere.
    shell('pip() { command pip "$@" --no-deps --target "$SITE"; }\n' + install, cwd=ROOT, SITE=str(Path.cwd() / "site"))
    assert list(Path("site/topicstream").glob("_native*.so"))
    # The second script is the one that runs this test.
    demo, tests = scripts.splitlines()
    assert tests.startswith("scripts/test ")
    shutil.copytree(ROOT / "scripts", "scripts")
    shell(demo, TOPICSTREAM=str(PROGRAM))
    assert Path("demo/run/report.html").exists()


def test_the_readme_s_examples(study):
    Path("example.py").write_text(*blocks("README.md", "python"))
    shell("python example.py\n" + blocks("README.md", "sh")[2])
    assert ad.read_h5ad("topics.h5ad").obsm["X_topics"].shape == (400, 20)


def test_the_page_on_python(study):
    Path("example.py").write_text("\n".join(blocks("docs/python.md", "python")))
    shell("python example.py")
    assert summary("run")["converged"] and Path("report.html").exists()


@needs_r
def test_the_page_on_r(study):
    Path("library").mkdir()
    library = {"R_LIBS_USER": str(Path.cwd() / "library")}
    shell("".join(blocks("docs/r.md", "sh")), cwd=ROOT, **library)
    np.savetxt("counts.txt", study.X.toarray().T)
    study.obs.to_csv("cells.csv")
    objects = """
    cells <- read.csv("cells.csv", row.names = 1)
    counts <- as.matrix(read.table("counts.txt"))
    dimnames(counts) <- list(paste0("gene", seq_len(nrow(counts)) - 1), rownames(cells))
    counts <- Matrix::Matrix(counts, sparse = TRUE)
    object <- Seurat::CreateSeuratObject(counts, meta.data = cells)
    sce <- SingleCellExperiment::SingleCellExperiment(list(counts = counts), colData = cells)
    """
    Path("example.R").write_text("\n".join([objects, *blocks("docs/r.md", "r")]))
    shell("Rscript example.R", **library)
    assert summary("run")["converged"]


@pytest.fixture
def recipes(study):
    """The Slurm recipes, with a store, and with stand-ins for Slurm's commands."""
    run("convert cells.h5ad -o atlas.store --top-features 50")
    Path("bin").mkdir()
    for name, script in {"scontrol": 'echo "$@"', "srun": 'shift 3; exec $LAUNCHER -n 2 "$@"'}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}")
        Path("bin", name).chmod(0o755)
    return dict(zip(["fit", "select-k", "convert", "mpi"], blocks("docs/recipes.md", "sh"), strict=True))


@pytest.mark.parametrize("name", ["fit", "mpi"])
def test_the_recipes_that_requeue(name, recipes):
    job = {"SLURM_CPUS_PER_TASK": "1", "SLURM_JOB_ID": "7"}
    if name == "mpi":
        launcher = Launcher("mpich")
        job |= {"LAUNCHER": " ".join(launcher.words), **launcher.variables}
    Path("job").write_text(re.sub(r"--max-time \S+", "--max-time 0", recipes[name]))
    assert "requeue 7\n" in shell("bash job", code=STOPPED, **job)
    assert shell(recipes[name], **job) == "" and summary("run")["finished"]


@pytest.mark.parametrize(
    ("name", "tasks", "result"), [("select-k", 3, "choice/select-k.tsv"), ("convert", 4, "donors.store/manifest.bin")]
)
def test_the_recipes_of_arrays(name, tasks, result, recipes):
    for task in range(tasks):
        assert not Path(result).exists()
        shell(recipes[name], SLURM_ARRAY_TASK_ID=str(task), SLURM_ARRAY_TASK_COUNT=str(tasks))
    assert Path(result).exists()


def test_the_page_on_cnmf(study):
    shell("".join(blocks("docs/cnmf.md", "sh")))
    assert Path("usages.tsv").read_text().startswith("cell\tGEP1") and Path("comparison/matches.tsv").exists()


def test_the_page_on_gene_sets(study):
    assert "k21\tset\t" in shell("".join(blocks("docs/gene-sets.md", "sh")))


def test_the_page_on_sparse_counts(study):
    study.var_names = [f"chr1:{peak}00-{peak}50" for peak in range(1, study.n_vars + 1)]
    study.write_h5ad("peaks.h5ad")
    shell("".join(blocks("docs/variational.md", "sh")))
    assert Path("run/intervals.tsv").exists() and Path("top-peaks/k20.bed").exists()


def test_the_page_on_adding_samples(study):
    shell("".join(blocks("docs/update.md", "sh")))
    assert "\tk12\t" in Path("all-cells.tsv").read_text()


def test_the_page_on_names(study):
    run("fit cells.h5ad -k 4 -o run")
    assert "k4   #cc79a7  type " in shell("".join(blocks("docs/names.md", "sh")))


def test_every_row_of_a_table_has_the_columns_of_its_header():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text()):
            rows = table.replace("\\|", "").splitlines()
            assert len({row.count("|") for row in rows}) == 1 and set(rows[1]) == {"|", "-"}, (page, rows[0])


def test_the_rust_example():
    run("simulate -o filtered_feature_bc_matrix.h5 --cells 200 --features 200")
    assert shell(str(TARGET / "release/examples/fit")).startswith("200 cells, log-likelihood -")


@needs_shared
def test_the_study_on_the_command_line():
    os.symlink(SHARED / "data/hallmark.gmt", "hallmark.gmt")
    data = ad.read_h5ad(SHARED / "data/kang_ctrl_stim.h5ad")
    for sample in data.obs.batch.unique():
        data[data.obs.batch == sample].copy().write_h5ad(f"{sample}.h5ad")
    assert "HALLMARK_INTERFERON" in shell("".join(blocks("docs/command-line.md", "sh")))


@needs_shared
def test_the_tutorial():
    """With REWRITE=1, this saves its outputs and the README's figure."""
    for name in ["hallmark.gmt", "kang_ifnb_8donors.h5ad"]:
        os.symlink(SHARED / "data" / name, name)
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    # A UMAP of all the cells needs compiled code. The kernel is reached through files, not through a port.
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    kernel = AsyncKernelManager(kernel_name="python3", transport="ipc")
    NotebookClient(notebook, kernel, record_timing=False).execute(env=environment, cleanup_kc=True)
    effects = pd.read_csv("effects.csv").set_index("topic_name")
    assert effects.effect["Lymphoid IFN response"] > 3 and effects.fdr["Lymphoid IFN response"] < 1e-4
    if os.environ.get("REWRITE"):
        for cell in notebook.cells:
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.output_type != "stream"]
        nbformat.write(notebook, ROOT / "docs/tutorial.ipynb")
        shutil.copy("overview.png", ROOT / "docs")


@needs_r
@needs_shared
def test_the_tutorial_in_r():
    os.symlink(SHARED / "data/hallmark.gmt", "hallmark.gmt")
    data = ad.read_h5ad(SHARED / "data/kang_ifnb_8donors.h5ad")[::6]
    mmwrite("counts.mtx", data.X.T)
    data.obs.to_csv("cells.csv")
    data.var_names.to_series().to_csv("genes.csv", index=False)
    Path("library").mkdir()
    objects = """
    cells <- read.csv("cells.csv", row.names = 1)
    counts <- as(Matrix::readMM("counts.mtx"), "CsparseMatrix")
    dimnames(counts) <- list(read.csv("genes.csv")[[1]], rownames(cells))
    blood <- Seurat::CreateSeuratObject(counts, meta.data = cells)
    """
    Path("example.R").write_text("\n".join([objects, *blocks("docs/tutorial-r.md", "r")]))
    shell(f"R CMD INSTALL {ROOT}/bindings/r; Rscript example.R", R_LIBS_USER=str(Path.cwd() / "library"))
    assert Path("contrast.pdf").exists() and "Interferon" in Path("report.html").read_text()
