"""Names reach every result, stay text, and leave the fit and the ids as they are."""

import xml.etree.ElementTree as ET
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import refused, run, summary, table

NAMES = {"k1": "CD4/CD8 T", "k3": "=$x$ <b>&"}
LABELS = ["CD4/CD8 T", "k2", "=$x$ <b>&"]
KINDS = ["large", "middling", "small"]


def write_cells(path, seed):
    """Three kinds of cell with ten markers each, and six donors of which half have more of the last kind."""
    rng = np.random.default_rng(seed)
    kinds = np.repeat([0, 1, 2], [150, 90, 60])
    rates = 1 + 12 * (np.arange(40) // 10 == kinds[:, None])
    donors = np.where((kinds == 2) & (rng.random(300) < 0.6), rng.integers(3, 6, 300), np.arange(300) % 6)
    obs = {"kind": np.take(KINDS, kinds), "donor": donors.astype(str), "treated": np.where(donors < 3, "ctrl", "yes")}
    cells, genes = [f"c{seed}-{i}" for i in range(300)], [f"chr1:{j}00-{j}50" for j in range(1, 41)]
    ad.AnnData(rng.poisson(rates), pd.DataFrame(obs, cells), pd.DataFrame(index=genes)).write_h5ad(path)


def give(names, **more):
    pd.DataFrame({"topic": list(names), "name": list(names.values()), **more}).to_csv("names.csv", index=False)
    return run("name run names.csv")


@pytest.fixture
def named():
    write_cells("x.h5ad", 0)
    run("fit x.h5ad -k 3 --variational -o run")
    before = summary("run")
    give(NAMES, colour=["", "#AA0011"])
    assert summary("run")["files"] == before["files"]
    run("verify run")


def test_names_follow_the_ids_in_long_tables(named):
    Path("sets.gmt").write_text("\t".join(["set", "", *table("run", "F").index[:10]]))
    for command in ["describe", "markers", "enrich --gene-sets sets.gmt", "contrast --by treated --sample donor"]:
        printed = run(f"{command} run -o out.parquet --force").stdout
        found = pd.read_parquet("out.parquet").iloc[:, :2].drop_duplicates()
        assert found.to_dict("list") == {"topic": ["k1", "k2", "k3"], "topic_name": LABELS}
        assert "k1 CD4/CD8 T" in printed or command == "markers"
    run("fit x.h5ad -k 3 -o other")
    run("compare run other -o both")
    matches = pd.read_csv("both/matches.tsv", sep="\t").query("source == 'other' and topic == 'k1'")
    assert matches[["topic_name", "other_topic_name"]].values.tolist() == [["k1", "CD4/CD8 T"]]


def test_tables_by_cell_have_both_ids_and_names(named):
    run("project run x.h5ad --intervals 0.9 -o new.parquet")
    run("intervals run -o intervals.parquet")
    new, intervals = pd.read_parquet("new.parquet"), pd.read_parquet("intervals.parquet")
    for id_, name in NAMES.items():
        assert new[name].equals(new[id_]) and intervals[f"{name}_upper"].equals(intervals[f"{id_}_upper"])


def test_the_replicates_of_a_contrast_are_the_samples_means(named):
    run("contrast run --by treated --sample donor -o effects.tsv --replicates samples.parquet")
    found = pd.read_parquet("samples.parquet").set_index("sample")
    by_donor = table("run", "L").groupby(ad.read_h5ad("x.h5ad").obs["donor"].astype(str))
    assert np.allclose(found[["k1", "k2", NAMES["k3"]]], by_donor.mean()) and (found.cells == by_donor.size()).all()
    refused("contrast run --by treated --sample donor -o same.tsv --replicates same.tsv", naming=["two files"])


def test_exports_have_the_names_and_are_read_again(named):
    run("export run -o tables")
    assert list(pd.read_csv("tables/F.csv").columns[1:]) == ["k1 CD4/CD8 T", "k2", "k3 =$x$ <b>&"]
    run("fit x.h5ad -k 3 --fixed-topics tables/F.csv -o fixed")
    assert np.allclose(table("fixed", "F"), table("run", "F"), atol=1e-6)
    run("name fixed tables/topic-names.tsv")
    assert run("name fixed").stdout == run("name run").stdout
    for form in ["bed", "cnmf"]:
        run(f"export run -o {form} --format {form}")
        assert Path(form, "topic-names.tsv").read_text() == Path("tables/topic-names.tsv").read_text()
    assert "\n'=$x$ <b>&\t" in next(Path("cnmf").glob("*starcat*")).read_text()


def test_an_h5ad_file_has_columns_for_scanpy_and_keeps_the_names(named):
    run("export run -o fit.h5ad")
    adata = ad.read_h5ad("fit.h5ad")
    assert np.allclose(adata.obs[["CD4_CD8 T", "k2", NAMES["k3"]]], adata.obsm["X_topics"])
    assert list(adata.obs["topics_main"]) == list(np.repeat(LABELS, [150, 90, 60]))
    assert list(adata.uns["topics_main_colors"]) == ["#0072b2", "#e69f00", "#aa0011"]
    adata.obs["k2"] = "mine"
    adata.write_h5ad("fit.h5ad")
    run("restore fit.h5ad -o again")
    assert "k2_original" in run("export again -o again.h5ad").stderr
    assert set(ad.read_h5ad("again.h5ad").obs) == {*adata.obs, "k2_original"}


def test_a_fitted_file_leaves_no_columns_in_the_next_fit_but_the_user_s(named):
    run("export run -o fit.h5ad")
    adata = ad.read_h5ad("x.h5ad")
    adata.obs = ad.read_h5ad("fit.h5ad").obs.assign(mine=lambda obs: obs["k1"])
    adata.write_h5ad("fitted.h5ad")
    adata.obs = adata.obs[["kind"]].assign(topics_main="mine")
    adata.write_h5ad("other.h5ad")
    for name in ["fitted", "other"]:
        run(f"fit {name}.h5ad -k 2 -o {name}")
        said = run(f"export {name} -o {name}-out.h5ad").stderr
    assert set(ad.read_h5ad("fitted-out.h5ad").obs) == {*table("run", "cells"), "mine", "k1", "k2", "topics_main"}
    assert "topics_main_original" in said and set(ad.read_h5ad("other-out.h5ad").obs.topics_main_original) == {"mine"}


def test_an_export_warns_of_the_names_that_another_fit_left(named):
    run("export run -o tables")
    run("fit x.h5ad -k 2 -o other")
    assert "topic-names.tsv: is left as it was" in run("export other -o tables --force").stderr


def test_the_report_shows_names_as_text_and_in_their_colours(named):
    run("contrast run --by treated --sample donor -o effects.tsv")
    run("report run --group-by kind")
    for name in ["structure", "groups", "genes", "contrast"]:
        figure = Path(f"run/report-figures/{name}.svg")
        assert "k3 =$x$ <b>&" in "".join(ET.parse(figure).getroot().itertext()) and "#AA0011" in figure.read_text()
    assert Path("run/report-figures/contrast.svg").read_text().count("<circle") == 3 * 6
    page = Path("run/report.html").read_text()
    assert "$x$ <b>" not in page and f"{summary('run')['data']['nonzeros']:,}" in page
    assert "earlier names" in give({"k2": "B"}).stderr


def test_names_last_through_extensions_and_updates_but_not_a_new_fit(named):
    run("resume run --iterations 2")
    write_cells("new.h5ad", 1)
    run("update run new.h5ad --new-topics 1 -o grown")
    assert summary("run")["topic_names"] == summary("grown")["topic_names"] == NAMES
    run("fit x.h5ad -k 3 --seed 2 -o run --force")
    assert "topic_names" not in summary("run")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\ufeffTopic;Name;notes\r\n2; B ;x\r\n;;\r\n", {**NAMES, "k2": "B"}),
        ("k2\tB cells, naive\n", {**NAMES, "k2": "B cells, naive"}),
        ('"","topic","name"\n"1","k1",""\n', {"k3": NAMES["k3"]}),
        ("topic,name\nCD4/CD8 T,'=$x$ <b>&\nk3,CD4/CD8 T\n", {"k1": NAMES["k3"], "k3": NAMES["k1"]}),
    ],
)
def test_tables_as_people_save_them(named, text, expected):
    Path("edited.txt").write_text(text)
    run("name run edited.txt")
    assert summary("run")["topic_names"] == expected


def test_a_bad_table_changes_nothing(named):
    before = Path("run/summary.json").read_bytes()
    for rows, words in {
        "topic,name\nk4,B": "k1 to k3",
        "topic,name\nk2,B\nk2,C": "two rows",
        "topic,name\nk2,CD4_CD8 T": "both",
        "topic,name\nk2,k1": "id",
        "topic,name\nk2,7": "number",
        f"topic,name\nk2,{'x' * 101}": "100 letters",
        'topic,name\nk2,"a\nb"': "line break",
        "topic,colour\nk2,reddish": "#0072b2",
        "topic,label\nk2,B": "topic and name",
        "topic,name": "no rows",
    }.items():
        Path("bad.csv").write_text(rows + "\n")
        refused("name run bad.csv", naming=["bad.csv", words])
    assert Path("run/summary.json").read_bytes() == before


def test_suggestions_come_from_labels_or_genes_and_can_be_given_as_they_are(named):
    give({"k1": "", "k3": "middling"})
    run("suggest-names run --annotation kind -o by-label.tsv")
    found = pd.read_csv("by-label.tsv", sep="\t")
    first = found.top_genes[1].split(", ")[0]
    assert list(found.label) == KINDS and list(found.name) == ["large", f"middling ({first})", "middling"]
    run("suggest-names run --annotation donor -o by-genes.tsv")
    found = pd.read_csv("by-genes.tsv", sep="\t")
    assert found.label.isna().all() and found.top_genes[0].startswith(found.name[0] + ", ")
    run("name run by-genes.tsv")
    assert list(summary("run")["topic_names"].values()) == list(found.name)
