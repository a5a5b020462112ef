"""Counts with programs for gene sets to find."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

GENES = np.array([f"G{gene}" for gene in range(600)])
KINDS = 4
#: The faint program, and the markers of the last kind of cell.
FAINT, MARKERS = GENES[:40], GENES[100:130]
SETS = {
    "faint": [*FAINT[:25], *GENES[500:505]],
    "absent": list(GENES[300:340]),
    "short": [*FAINT[:3], "unmeasured"],
    "twin": list(FAINT[15:]),
    "markers": list(MARKERS[:20]),
}


def planted(cells=1200, depth=900, seed=0):
    """Kinds of cell in two donors, with overdispersed genes. A tenth of the cells also use the faint program."""
    rng = np.random.default_rng(seed)
    levels = rng.lognormal(0, 0.5, len(GENES)) * rng.lognormal(0, 0.4, (KINDS, len(GENES)))
    levels[-1, np.isin(GENES, MARKERS)] *= 10
    levels[:, np.isin(GENES, FAINT)] /= 4
    kind, donor = rng.integers(KINDS, size=cells), np.arange(cells) % 2
    usage = (rng.random(cells) < 0.1) * rng.uniform(0.4, 1, cells)
    rates = (levels / levels.sum(axis=1, keepdims=True))[kind] * depth
    rates[:, np.isin(GENES, FAINT)] *= 1 + 4 * usage[:, None]
    values = rng.poisson(rates * rng.gamma(10, 0.1, rates.shape))
    obs = {"kind": kind, "usage": usage, "donor": donor.astype(str), "sample": (np.arange(cells) % 8).astype(str)}
    names = [f"cell{cell}" for cell in range(cells)]
    return ad.AnnData(sp.csr_matrix(values, dtype="float32"), pd.DataFrame(obs, names), pd.DataFrame(index=GENES))


def write_sets(path, sets=SETS):
    Path(path).write_text("".join("\t".join([name, "na", *genes]) + "\n" for name, genes in sets.items()))
    return Path(path)


def guided(folder):
    return pd.read_csv(Path(folder, "guided.tsv"), sep="\t", index_col="gene_set", keep_default_na=False)
