"""Contrasts: their designs, their agreement with other tools, and their calibration."""

import shutil
import subprocess
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import refused, run, table
from scipy import stats

TOPICS = 8
TREATED = np.arange(12) >= 6


def fit_study(sample, weights, rng, **obs):
    """Fits overdispersed counts of cells whose topics have these Dirichlet `weights`. Returns the fitted shares."""
    shares = rng.gamma(weights) + 1e-9
    means = 200 * shares / shares.sum(1, keepdims=True) @ (np.kron(np.eye(TOPICS), np.ones(10)) + 0.02) / 10
    data = ad.AnnData(rng.negative_binomial(5, 5 / (5 + means)))
    data.obs = pd.DataFrame({"donor": sample, **obs}).rename(index="c{}".format)
    data.var_names = [f"g{j}" for j in range(10 * TOPICS)]
    data.write_h5ad("x.h5ad")
    run(f"fit x.h5ad -k {TOPICS} -o run --force")
    # The topics are put in the planted order.
    return table("run", "L")[table("run", "F").iloc[::10].idxmax(axis=1)].reset_index(drop=True)


def study(sizes, spread=0.3, rise=3, seed=0, **obs):
    """Twelve donors of these sizes. In the last six, the first topic has risen."""
    rng = np.random.default_rng(seed)
    donor = np.repeat(np.arange(12), sizes)
    weights = 0.4 * rng.lognormal(0, spread * np.linspace(0.3, 2, TOPICS), (12, TOPICS))
    weights[TREATED, 0] *= rise
    state = np.where(TREATED, "Drug", "Vehicle")[donor]
    return donor, fit_study(donor, weights[donor], rng, state=state, **{name: own[donor] for name, own in obs.items()})


def contrast(flags):
    done = run("contrast run -o out.tsv --force", flags)
    found = pd.read_csv("out.tsv", sep="\t", index_col="topic")
    found.attrs["said"] = done.stdout + done.stderr
    return found


def log_odds(shares):
    return np.log2((shares + 0.001) / (1.001 - shares))


def labels(**columns):
    pd.DataFrame(columns).rename(index="c{}".format).to_csv("labels.csv")
    return "--cell-table labels.csv"


def test_effects_intervals_and_p_values_are_limma_s():
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(limma)"], check=False).returncode:
        pytest.skip("needs R with limma")
    age = np.array([30, 41, 52, 35, 60, 44, 38, 57, 29, 66, 48, 33])
    donor, shares = study([10, 400, 25, 12, 200, 60] * 2, age=age)
    means, cells = shares.groupby(donor).mean(), np.bincount(donor)
    slopes = (1 / (means + 0.001) + 1 / (1.001 - means)) / np.log(2)
    per_cell = (shares.groupby(donor).var() * slopes**2).mul(cells - 1, axis=0).sum() / (cells - 1).sum()
    log_odds(means).T.to_csv("values.csv")
    Path("script.R").write_text(f"""
        values <- as.matrix(read.csv("values.csv", row.names = 1))
        cells <- c{tuple(cells.tolist())}; per_cell <- c{tuple(per_cell.tolist())}
        design <- cbind(1, drug = rep(0:1, each = 6), c{tuple(age.tolist())})
        weights <- t(sapply(seq_along(per_cell), function(topic) {{
          first <- lm(values[topic, ] ~ design - 1, weights = cells)
          between <- max(0, deviance(first) - 9 * per_cell[topic]) / sum(cells * (1 - hatvalues(first)))
          variances <- between + per_cell[topic] / cells
          pmin(1, 2 * min(variances) / variances)
        }}))
        stopifnot(min(weights) < 0.2)
        fit <- limma::eBayes(limma::lmFit(values, design, weights = weights))
        write.csv(cbind(limma::topTable(fit, "drug", Inf, sort.by = "none", confint = TRUE), df = fit$df.total), "limma.csv")
    """)
    subprocess.run(["Rscript", "script.R"], check=True)
    limma = pd.read_csv("limma.csv", index_col=0)[["logFC", "CI.L", "CI.R", "P.Value", "adj.P.Val", "df"]]
    found = contrast("--by state --sample donor --numeric-covariate age")
    assert np.allclose(found.loc[limma.index, ["effect", "low", "high", "p", "fdr", "freedom"]], limma, rtol=1e-4)
    assert 10 < limma.df.iloc[0] < 60 and found.fdr[shares.columns[0]] < 0.01


@pytest.mark.parametrize("spread", [0.05, 0.4])
def test_shuffled_donors_of_unequal_sizes_give_few_small_p_values(spread):
    """Prints its rows of the calibration table in docs/calibration.md; see them with -s."""
    rng, found = np.random.default_rng(1), []
    for seed in range(20):
        donor, _ = study([3, 500, 40, 8, 200, 20, 5, 100, 300, 10, 50, 4], spread, rise=1, seed=seed)
        given = labels(**{f"s{i}": rng.permutation(["a", "b"] * 6)[donor] for i in range(10)})
        found += [contrast(f"--sample donor --min-cells 1 {given} --by s{i}") for i in range(10)]
    found = pd.concat(found)
    print(spread, (found.p < 0.05).mean(), (found.p < 0.01).mean())
    assert 0.015 < (found.p < 0.05).mean() < 0.075 and stats.kstest(found.p, "uniform").statistic < 0.12
    assert ((found.low > 0) | (found.high < 0)).equals(found.p < 0.05)


def test_a_donor_with_one_cell_hardly_counts():
    donor, shares = study([1] + [300] * 11, spread=0.05)
    without = contrast("--by state --sample donor")
    assert "1 of 12 replicates have too few cells" in without.attrs["said"] and set(without.samples) == {11}
    weighed = contrast("--by state --sample donor --min-cells 1")
    odds = log_odds(shares.groupby(donor).mean())
    equal = odds[TREATED].mean() - odds[~TREATED].mean()
    assert (weighed.effect - without.effect).abs().max() < 0.1 * (equal - without.effect).abs().max()


def test_a_design_is_taken_as_given_or_refused():
    donor, _ = study(100)
    clean = contrast("--by state --sample donor")

    def with_strays(cells, donors):
        is_stray = (np.arange(1200) % 100 < cells) & np.isin(donor, donors)
        return "--by given --sample donor " + labels(given=np.where(TREATED[donor] ^ is_stray, "Drug", "Vehicle"))

    for donors in [[0, 1], range(12)]:
        found = contrast(with_strays(1, donors))
        assert "too few cells" in found.attrs["said"] and np.allclose(found.effect, clean.effect, atol=0.1)
    assert "rests on 12 of 1200 cells" in contrast(with_strays(1, range(12)) + " --min-cells 1").attrs["said"]
    run("report run")
    assert "rests on 12 of 1200 cells" in Path("run/report.html").read_text()
    flags = with_strays(30, [0, 1, 7])
    refused("contrast run -o x.tsv", flags, naming=["only 3 of the 12", '"7"', "--min-cells", "--covariate"])
    assert "2 degrees" in contrast(flags + " --covariate donor").attrs["said"]
    assert '"11" have one level' in contrast(with_strays(30, range(11))).attrs["said"]


def test_pairs_covariates_and_what_cannot_be_tested():
    donor, shares = study(80)
    half = np.arange(960) % 2
    given = labels(arm=np.where(half, "b", "a"), library=2 * donor + half, odd=np.arange(960) % 3)
    paired = contrast(f"{given} --by arm --sample donor")
    pd.testing.assert_frame_equal(paired, contrast(f"{given} --by arm --sample library --covariate donor"))
    odds = log_odds(shares.groupby(2 * donor + half).mean())
    assert np.allclose(paired.effect[odds.columns], odds[1::2].mean() - odds[::2].mean())
    assert np.allclose(contrast(f"{given} --by arm --sample donor --reference B").effect, -paired.effect)
    start = f"contrast run -o x.tsv {given} --by state"
    refused(start, "--sample state", naming=["no replicates", "Drug"])
    refused(start, "--sample library --covariate donor", naming=["confounded"])
    refused(start, "--sample donor --covariate odd", naming=["odd", "varies"])
    refused(start, "--sample donor --reference none", naming=["Vehicle"])
    refused(start, "--sample donor --min-cells 81", naming=["--min-cells"])
    refused(start, "--sample donor --continuous", naming=["Drug", "not a number"])


def test_a_change_of_composition_is_no_change_within_a_type():
    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(12), 200)
    is_b = rng.random(2400) < np.where(TREATED[donor], 0.7, 0.3)
    weights = np.full((2400, TOPICS), 0.5)
    weights[:, 0] += 5 * is_b
    weights[:, 1] += 5 * ~is_b
    weights[:, 2] += 0.7 * (~is_b & TREATED[donor])
    kind = np.where(np.arange(2400) < 20, "rare", np.where(is_b, "B", "T"))
    topics = fit_study(donor, weights, rng, state=np.where(TREATED[donor], "Drug", "Vehicle"), kind=kind).columns
    assert contrast("--by state --sample donor").effect[topics[0]] > 1
    found = contrast("--by state --sample donor --within kind")
    assert 'left out within "rare"' in found.attrs["said"] and set(found.group) == {"B", "T"}
    assert found[found.group == "B"].fdr.min() > 0.05 and found[found.group == "T"].low[topics[2]] > 0.5
    run("report run")
    page = Path("run/report.html").read_text()
    assert "Contrast by state within kind" in page and "Contrast by state</h2>" in page and "95% interval" in page


def test_a_trend_over_a_column_of_a_sample_sheet():
    donor, shares = study(60)
    dose = np.array([0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 14, 15.5])
    sheet = pd.DataFrame({"dose": dose, "donor": np.arange(12.0), "site": ["x", "y"] * 6})
    sheet[::-1].to_csv("sheet.csv", index=False)
    flags = "--by dose --sample donor --sample-table sheet.csv"
    refused("contrast run -o x.tsv", flags, naming=["no replicates", "--continuous"])
    found = contrast(flags + " --continuous")
    assert np.allclose(found.effect[shares.columns], np.polyfit(dose, log_odds(shares.groupby(donor).mean()), 1)[0])
    assert set(found.level) == {"per unit"} and found.fdr[shares.columns[0]] < 0.01
    sheet[1:].to_csv("sheet.csv", index=False)
    assert 'does not list the samples "0"' in contrast(flags + " --continuous --covariate site").attrs["said"]
    pd.concat([sheet, sheet[:1].assign(dose=9)]).to_csv("sheet.csv", index=False)
    refused("contrast run -o x.tsv --continuous", flags, naming=["sheet.csv", "two values"])
    sheet.assign(dose=1e9 + 1e4 * dose).to_csv("sheet.csv", index=False)
    in_seconds = contrast(flags + " --continuous")
    assert np.allclose(in_seconds.p, found.p) and f"{in_seconds.effect.max():+.6f}" in in_seconds.attrs["said"]
    sheet.rename(columns={"donor": "order"}).to_csv("sheet.csv", index=False)
    refused("contrast run -o x.tsv --continuous", flags, naming=["sheet.csv", "no column", '"donor"'])
    stage = pd.Categorical(np.where(TREATED, "after", "before"), ["before", "after"], ordered=True)
    sheet.assign(stage=stage).to_parquet("sheet.parquet")
    assert set(contrast("--by stage --sample donor --sample-table sheet.parquet").level) == {"after"}
    given = labels(time=np.arange(720) / 7)
    refused(f"contrast run -o x.tsv --by time --continuous --sample donor {given}", naming=["cell to cell"])


def test_a_trend_within_donors_has_the_donors_as_its_replicates():
    """Each donor has a strong slope of its own, over thirty values, and the slopes have a mean of zero."""
    rng = np.random.default_rng(0)
    donor, time = np.repeat(np.arange(10), 300), np.tile(np.arange(300) // 10, 10)
    weights = np.exp(rng.normal(0, 1, (10, TOPICS))[donor] * (time[:, None] / 30 - 0.5))
    odds = log_odds(fit_study(donor, weights, rng, time=time).groupby([donor, time]).mean())
    slopes = np.array([np.polyfit(range(30), odds.loc[own], 1)[0] for own in range(10)])
    found = contrast("--by time --continuous --sample donor")
    assert "9 degrees" in found.attrs["said"] and found.fdr.min() > 0.05
    assert np.allclose(found.effect[odds.columns], slopes.mean(0))
    assert np.mean(found.se**2) == pytest.approx(np.mean(stats.sem(slopes) ** 2), rel=0.25)


def test_a_group_is_not_tested_on_the_few_pairs_that_it_has():
    donor, _ = study(120)
    place = np.arange(1440) % 120
    arm = np.where((place < 60) | (donor < 2), place % 2, donor % 2)
    given = labels(arm=np.where((donor == 0) & (place < 20), 2, arm), kind=np.where(place < 60, "A", "B"))
    found = contrast(f"{given} --by arm --sample donor --within kind")
    assert set(zip(found.group, found.level, strict=True)) == {("A", 1)}
    said = found.attrs["said"]
    assert (
        'within "B": too few samples' in said and 'within "A": "2" has one replicate' in said and "sorts first" in said
    )
