"""Priors, fixed topics and batches combine, and each keeps the search."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import STOPPED, bits, refused, run, summary, table

ALL_TERMS = "--prior-shape shapes.csv --fixed-topics known.csv --fix k1 --batch lane --cell-table lanes.csv"


def write_terms(store, order):
    """A prior that favours the planted topics in this order, the topics themselves, and two batches."""
    truth = table(store.parent / "truth", "F").iloc[:, order]
    truth.columns = sorted(truth.columns)
    truth.to_csv("known.csv")
    (1.001 + 20 * truth).to_csv("shapes.csv")
    cells = table(store, "cells").index
    pd.Series(np.arange(len(cells)) % 2, cells, name="lane").to_csv("lanes.csv")
    return truth


def nearest(found, truth):
    return list(np.corrcoef(np.sqrt(found).T, np.sqrt(truth).T)[: found.shape[1], found.shape[1] :].argmax(1))


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 0, 2], [2, 3, 1, 0]])
@pytest.mark.parametrize("how", ["", "--init random"])
def test_each_topic_follows_its_own_column_of_a_weak_prior(small, order, how):
    truth = write_terms(small, order)
    run("fit", small, "-k 4 -o run --prior-shape shapes.csv", how)
    assert nearest(table("run", "F"), truth) == [0, 1, 2, 3]


def test_a_constant_prior_leaves_the_topics_in_order_of_size(small):
    run("fit", small, "-k 4 -o plain")
    run("fit", small, "-k 4 -o prior --prior-shape 1.01 --prior-rate 1,2,3,4")
    # Topics are numbered before the last iterations, so two of nearly one size may end in either order.
    assert np.diff(summary("prior")["topic_shares"]).max() < 0.02
    assert sorted(nearest(table("prior", "F"), table("plain", "F"))) == [0, 1, 2, 3]


@pytest.mark.parametrize(("store", "order"), [("small", [3, 1, 0, 2]), ("tall", [2, 0, 1]), ("wide", [1, 2, 0])])
def test_all_terms_together_are_searched_and_kept(store, order, request):
    store, k = request.getfixturevalue(store), len(order)
    truth = write_terms(store, order)
    said = run("fit", store, "-o run --verbose -k", k, ALL_TERMS).stderr
    found = table("run", "F")
    assert np.allclose(found.k1, truth.k1, rtol=1e-4) and nearest(found, truth) == list(range(k))
    assert summary("run")["converged"] and len(summary("run")["topic_stability"]) == k
    assert "with the batches, with the prior, with the fixed topics" in said
    assert re.search(r"(?s)search for optima.*match the topics.*Newton steps.*hold the topics", said)


def test_fixed_topics_leave_the_others_to_the_search(small):
    write_terms(small, [0, 1, 2, 3])
    run("fit", small, "-k 4 -o free")
    run("fit", small, "-k 4 -o two --fixed-topics free/F.parquet --fix k4,k2 --restarts 2")
    assert nearest(table("two", "F"), table("free", "F")) == [3, 1, 0, 2]
    assert summary("two")["loglik"] == pytest.approx(summary("free")["loglik"], abs=1)
    # With nothing left to find, there is no search.
    assert "search for optima" not in run("fit", small, "-k 4 -o all -v --fixed-topics free/F.parquet").stderr
    assert summary("all")["loglik"] == pytest.approx(summary("free")["loglik"], abs=1)


def test_a_fit_with_all_terms_resumes_exactly_without_its_tables(small):
    write_terms(small, [3, 1, 0, 2])
    run("fit", small, "-k 4 -o whole", ALL_TERMS)
    run("fit", small, "-k 4 -o run --max-time 0", ALL_TERMS, code=STOPPED)
    for name in ["shapes.csv", "known.csv", "lanes.csv"]:
        Path(name).unlink()
    for point in itertools.count():
        kill = {"TOPICSTREAM_KILL_AT": 12 + point % 20}
        if (
            run("resume run --checkpoint-every 0 --threads", 1 + point % 3, code=None, env=kill).returncode == 0
            or point == 60
        ):
            break
    run("resume run")
    assert point > 5 and bits("run") == bits("whole")


def test_multipliers_do_not_undo_a_strong_prior(small):
    """Without a tie to the features' totals, the topics would follow the prior and both multipliers would cancel it."""
    truth = write_terms(small, [0, 1, 2, 3])
    rare = truth.sum(axis=1).nsmallest(20).index
    shapes = truth * 0 + 1.01
    shapes.loc[rare, "k2"] = 50
    shapes.to_csv("shapes.csv")
    run("fit", small, "-k 4 -o alone --prior-shape shapes.csv")
    # So strong a prior has several optima, in which the topic's size and so the prior's pull differ. This keeps to one.
    start = "--init-h alone/H.parquet --init-w alone/W.parquet"
    run("fit", small, "-k 4 -o both --prior-shape shapes.csv --batch lane --cell-table lanes.csv", start)
    alone, both = (table(name, "F").k2[rare].sum() for name in ["alone", "both"])
    assert both == pytest.approx(alone, rel=0.05)


def test_the_columns_of_a_text_table_go_by_their_names(small):
    truth = write_terms(small, [0, 1, 2, 3])
    truth[["k2", "k4", "k1", "k3"]].to_csv("shuffled.csv")
    run("fit", small, "-k 4 -o run --fixed-topics shuffled.csv")
    assert np.allclose(table("run", "F"), truth, rtol=1e-4)


def test_doubtful_fixed_topics_are_named(small):
    write_terms(small, [0, 1, 2, 3]).assign(k2=0).iloc[:100].to_csv("known.csv")
    said = run("fit", small, "-k 4 -o run --fixed-topics known.csv --fix k1,k2,k1").stderr
    assert all(words in said for words in ["k2 is zero at every feature", "k3 repeats k1", "lack features that hold"])
    refused("fit", small, "-k 4 -o other --fixed-topics known.csv --fix k9", naming=["known.csv", "no k9"])


def test_the_tasks_of_many_restarts_count_as_memory(small):
    refused("fit", small, "-k 4 -o run --restarts 1000000 --memory 100M", naming=["the restarts"])
