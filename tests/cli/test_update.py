"""Adding cells to a finished fit."""

import itertools
import shutil
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from common import STOPPED, bits, refused, run, summary, table
from guiding import write_sets

GENES = pd.Index([f"gene{j}" for j in range(200)])
#: Each of five kinds of cell has 40 markers.
TOPICS = (0.2 + 3 * np.kron(np.eye(5), np.ones(40))) * np.random.default_rng(0).gamma(2, size=200)
TOPICS /= TOPICS.sum(1, keepdims=True)


def write_step(name, kinds, cells=600, seed=0, effect=0.0, genes=GENES):
    """Cells of these kinds from two donors, whose genes all differ by the log-normal `effect`. Returns their kinds."""
    rng = np.random.default_rng(seed)
    kind, donor = rng.choice(kinds, cells), np.arange(cells) % 2
    x = rng.poisson(300 * TOPICS[kind] * rng.lognormal(0, effect, (2, 200))[donor])
    obs = pd.DataFrame({"donor": [f"{name}{own}" for own in donor]}, [f"{name}-{i}" for i in range(cells)])
    ad.AnnData(sp.csr_matrix(x), obs, pd.DataFrame(index=GENES))[:, genes].copy().write_h5ad(f"{name}.h5ad")
    return kind


def kinds_of(folder):
    """The kind that each topic is, and how closely."""
    topics = table(folder, "F")
    likeness = np.corrcoef(topics.T, TOPICS[:, GENES.get_indexer(topics.index)])[: topics.shape[1], -5:]
    return list(likeness.argmax(1)), likeness.max(1).min()


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    "flags", ["", "--variational", "--weights balanced --batch donor", "--variational --batch donor"]
)
def test_topics_keep_their_numbers_and_a_new_kind_gets_its_own(flags):
    effect = 0.2 * ("batch" in flags)
    old = write_step("a", [0, 1, 2, 3], effect=effect)
    write_step("b", [0, 1, 2], seed=1, effect=effect)
    kind = write_step("c", [1, 2, 3, 4], seed=2, effect=effect, genes=GENES[::-1])
    run("fit a.h5ad -k 4 -o first --store a.store", flags)
    shutil.rmtree("a.store")
    before = contents("first")
    assert "warning" not in run("update first b.h5ad -o second").stderr
    run("update second c.h5ad -o third --new-topics 1")
    (first, _), (third, likeness) = kinds_of("first"), kinds_of("third")
    assert third == [*first, 4] and likeness > 0.95 and contents("first") == before
    assert (np.take(third, table("third", "L").to_numpy().argmax(1)) == kind).all()
    found = summary("third")
    assert found["converged"] and found["settings"]["earlier"]["cells"] == 1200 and found["data"]["cells"] == 600
    assert ("priors" in found) == ("variational" in flags)
    if "weights" in flags:
        assert table("third", "weights").equals(table("first", "weights")[::-1])
    if effect:
        assert list(table("third", "multipliers")) == ["c0", "c1"]
    # The first cells include a kind that no later step has.
    run("project third a.h5ad -o old.parquet")
    assert (np.take(third, table(".", "old").iloc[:, :5].to_numpy().argmax(1)) == old).all()


@pytest.mark.parametrize("flags", ["", "--variational"])
def test_topics_learn_from_every_step(flags):
    """Steps of few cells give topics nearly as exact as one fit to all, and far better than the first alone."""
    for step in range(5):
        write_step(f"s{step}", range(5), cells=50, seed=step)
        run(f"update run{step - 1} s{step}.h5ad" if step else f"fit s0.h5ad -k 5 {flags}", f"-o run{step}")
    run("fit", *Path().glob("s?.h5ad"), "-k 5 -o all", flags)

    def error(folder):
        truth = TOPICS[kinds_of(folder)[0]]
        return ((table(folder, "F").to_numpy().T - truth) ** 2 / truth).sum()

    assert error("run4") < min(2 * error("all"), error("run0") / 2)


def test_one_new_batch_s_effect_stays_out_of_the_topics():
    write_step("a", range(5), effect=0.05)
    write_step("b", range(5), cells=2000, seed=1, effect=0.6)
    ad.read_h5ad("b.h5ad")[::2].to_df().to_csv("b.csv")
    run("fit a.h5ad -k 5 -o first --batch donor")
    assert "taken as one more" in run("update first b.csv -o second").stderr
    assert kinds_of("second")[1] > 0.99 and np.log(table("second", "multipliers")["new cells"]).std() > 0.4


def test_features_that_only_one_side_has_are_named():
    write_step("a", range(5), genes=GENES[20:])
    write_step("b", range(5), seed=1, genes=GENES[:180])
    run("fit a.h5ad -k 5 -o first")
    said = run("update first b.h5ad -o second").stderr
    assert "--keep-features" in said and "the new cells lack features" in said
    assert list(table("second", "F").index) == list(GENES[:180]) and kinds_of("second")[0] == kinds_of("first")[0]


@pytest.mark.parametrize("flags", ["", "--variational --weights balanced"])
def test_a_topic_that_a_new_kind_takes_over_is_named(flags):
    write_step("a", [0, 1, 2] * 5 + [3])
    kind = write_step("b", [0, 1, 4], seed=1)
    run("fit a.h5ad -k 4 -o first", flags)
    said = run("update first b.h5ad -o second").stderr
    likeness = summary("second")["likeness_to_earlier"]
    taker = table("second", "L")[kind == 4].mean().argmax()
    assert f": k{taker + 1} ({likeness.pop(taker):.2f}); update again" in said and min(likeness) > 0.95
    run("report second")
    assert all(words in Path("second/report.html").read_text() for words in ["no longer hold", "from 1,200 cells"])
    assert "no longer hold" not in run("update first b.h5ad -o third --new-topics 1").stderr


def test_a_rare_topic_that_loses_its_markers_is_named():
    write_step("a", [*range(4)] * 20 + [4], cells=3000)
    write_step("b", range(4), seed=1, genes=GENES[:195])
    run("fit a.h5ad -k 5 -o first")
    lost = table("first", "F")["k5"][195:].sum()
    assert f'for good: "{lost:.0%} of k5";' in run("update first b.h5ad -o second").stderr and lost > 0.05


def test_a_small_step_does_not_speak_for_the_earlier_cells():
    write_step("a", range(5), cells=2000)
    rng = np.random.default_rng(1)
    mixed = rng.poisson(1000 * rng.dirichlet([30, 30], 150) @ TOPICS[:2])
    obs = pd.DataFrame({"donor": "b"}, [f"b-{i}" for i in range(150)])
    ad.AnnData(mixed, obs, pd.DataFrame(index=GENES)).write_h5ad("b.h5ad")
    run("fit a.h5ad -k 5 --variational -o first")
    run("update first b.h5ad -o second")
    run("project first a.h5ad -o before.parquet")
    assert "last step alone" in run("project second a.h5ad -o after.parquet --novelty --transfer donor").stderr
    before, after = table(".", "before").iloc[:, :5], table(".", "after")
    assert abs(after.iloc[:, :5].max(axis=1).mean() - before.max(axis=1).mean()) < 0.01
    assert after["is_novel"].mean() < 0.02
    said = run("describe second -o topics.tsv").stderr
    assert "hardly use" in said and "just unused here" in said and "lower K" not in said


@pytest.mark.parametrize(
    ("flags", "more"), [("--variational --batch donor", "--new-topics 2"), ("--weights balanced", "")]
)
def test_a_stopped_update_goes_on_exactly_without_the_earlier_run(flags, more):
    write_step("a", [0, 1, 2])
    write_step("b", range(5), seed=1)
    run("fit a.h5ad -k 3 -o first", flags)
    run("update first b.h5ad -o whole", more)
    run("update first b.h5ad -o run --max-time 0", more, code=STOPPED)
    run("export run -o so-far.h5ad")
    shutil.move("first", "moved")
    for stops in itertools.count():
        if run("resume run --max-time 0 --threads", 1 + stops % 3, code=None).returncode == 0 or stops == 100:
            break
    run("update moved b.h5ad -o run", more)
    assert stops > 5 and bits("run") == bits("whole")


def test_what_would_lose_work_or_mislead_is_refused():
    write_step("a", range(5))
    write_step("b", range(5), seed=1)
    run("fit a.h5ad -k 5 -o first")
    run("fit a.h5ad -k 5 -o other --seed 2 --max-iterations 2")
    run("fit a.h5ad -k 4 -o guided --gene-sets", write_sets("sets.gmt", {"last": GENES[-40:]}))
    run("update first b.h5ad -o second")
    before = contents("first")
    for place in ["-o first --force", "-o first/next", "-o next --store first/store"]:
        refused("update first b.h5ad", place, naming=["first", "never changes"])
    refused("update second a.h5ad -o next", naming=["a.h5ad", "count twice"])
    refused("update other b.h5ad -o second", naming=["second", "update of another fit"])
    refused("update first b.h5ad -o second --new-topics 1", naming=["second", "was 5, now 6"])
    refused("fit b.h5ad -k 5 -o second", naming=["second", "not a first fit"])
    refused("update guided b.h5ad -o next", naming=["guided", "gene sets"])
    refused("update first b.h5ad -o next --new-topics 5000", naming=["4096"])
    refused("update b.h5ad a.h5ad -o next", naming=["b.h5ad", "not a topicstream run"])
    ad.read_h5ad("b.h5ad").to_df().add_prefix("other").to_csv("foreign.csv")
    refused("update first foreign.csv -o next", naming=["foreign.csv"])
    assert contents("first") == before
