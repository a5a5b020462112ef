"""How well topics that gene sets guide find faint programs, beside scanpy's `score_genes`.

PLANTER is a Python file, run as `PLANTER DATA SEED OUT.h5ad OUT.gmt`, that plants programs in the counts DATA. It names
their sets PROGRAM0, PROGRAM1 and so on, gives their usages in obsm["planted"] and each gene's program in var["planted"].
Its other sets are absent.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from measure import run

NEXT_GENES = 40
SIZES = [5, 10, 20, 40, 80, 200]


def score(planted: Path, gene_sets: Path, folder: Path) -> pd.DataFrame:
    """A row for each set. `unnamed` is the share of its topic's next genes that belong to its program."""
    data = anndata.read_h5ad(planted)
    sc.pp.normalize_total(data)
    sc.pp.log1p(data)
    sets = {name: genes for name, _, *genes in (line.split("\t") for line in gene_sets.read_text().splitlines())}
    usages, topics = (pd.read_parquet(folder / f"{name}.parquet") for name in "LF")
    guided = pd.read_csv(folder / "guided.tsv", sep="\t", index_col="gene_set")
    guided["right"] = guided.supported == guided.index.str.startswith("PROGRAM")
    for program, truth in enumerate(data.obsm["planted"].T):
        name = f"PROGRAM{program}"
        topic = guided.topic[name]
        sc.tl.score_genes(data, sets[name])
        others = data.var.planted[~data.var_names.isin(sets[name])]
        frequencies = topics[topic].to_numpy()[~data.var_names.isin(sets[name])]
        guided.loc[name, "guided"] = np.corrcoef(usages[topic], truth)[0, 1] if guided.supported[name] else 0
        guided.loc[name, "score_genes"] = np.corrcoef(data.obs.score, truth)[0, 1]
        guided.loc[name, "unnamed"] = (others.iloc[np.argsort(-frequencies)[:NEXT_GENES]] == program).mean()
    return guided[["verdict", "right", "evidence", "share", "guided", "score_genes", "unnamed"]]


def random_sets(counts: Path, number: int) -> str:
    """The text of a GMT file. Every other set is drawn from the thousand most abundant genes."""
    data = anndata.read_h5ad(counts)
    totals = np.asarray(data.X.sum(axis=0)).ravel()
    genes = data.var_names[np.argsort(-totals)[: np.count_nonzero(totals >= 20)]]
    rng = np.random.default_rng(0)
    sizes = rng.choice([size for size in SIZES if 3 * size <= len(genes)], number)
    sets = (rng.choice(genes[: 1000 if at % 2 else None], size, replace=False) for at, size in enumerate(sizes))
    return "".join("\t".join([f"random{at}", "na", *own]) + "\n" for at, own in enumerate(sets))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("planter", type=Path)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--collection", type=Path, help="real gene sets to try on DATA itself, such as Hallmark")
    parser.add_argument("--random", type=int, default=0, help="the number of random sets to try on DATA itself")
    args, flags = parser.parse_known_args()
    tables = {}
    with tempfile.TemporaryDirectory(dir=".") as scratch:

        def fit(data: Path, name: str, *words: object) -> tuple[Path, float]:
            folder = Path(scratch, name)
            return folder, run("fit", data, "-o", folder, "--weights", "balanced", *words, *flags).processor_seconds

        for seed in args.seeds:
            planted, gene_sets = Path(scratch, f"{seed}.h5ad"), Path(scratch, f"{seed}.gmt")
            subprocess.run([sys.executable, args.planter, args.data, str(seed), planted, gene_sets], check=True)
            folder, seconds = fit(planted, f"run{seed}", "-k", args.k, "--gene-sets", gene_sets)
            tables[seed] = score(planted, gene_sets, folder)
            print(f"seed {seed}, in {seconds:.1f} s:\n{tables[seed].round(4)}\n", flush=True)
        if tables:
            found = pd.concat(tables, names=["seed"])
            print(found.groupby("gene_set")[["guided", "score_genes", "unnamed"]].median().dropna().round(3))
            print(f"`supported` is right for {found.right.sum()} of {len(found)} sets")
        if args.random:
            gene_sets = Path(scratch, "random.gmt")
            gene_sets.write_text(random_sets(args.data, args.random))
            folder, _ = fit(args.data, "random", "-k", args.k, "--gene-sets", gene_sets)
            guided = pd.read_csv(folder / "guided.tsv", sep="\t")
            print(f"random sets: {guided.verdict.value_counts().to_dict()}", end="")
            print(
                f"; their evidence has a mean of {guided.evidence.mean():.2f} and reaches {guided.evidence.max():.2f}"
            )
        if args.collection:
            folder, seconds = fit(args.data, "real", "-k", args.k, "--gene-sets", args.collection)
            guided = pd.read_csv(folder / "guided.tsv", sep="\t")
            print(guided[guided.supported].round(4).to_string(index=False))
            _, for_free = fit(args.data, "free", "-k", args.k + len(guided))
            print(f"{len(guided)} sets take {seconds:.1f} s, and as many free topics {for_free:.1f} s")


if __name__ == "__main__":
    main()
