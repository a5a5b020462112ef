"""Labels, gene sets and programs as people have them."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import counts, refused, run, write_10x

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")
X = counts(120, 60).rename(columns=lambda name: f"G{int(name[4:])}X")
DONOR = np.arange(120) // 20
SETS = {f"SET{number}": list(X.columns[10 * number : 10 * number + 6 + number]) for number in range(4)}


def fitted(names=X.index, **obs):
    ad.AnnData(X.to_numpy(), pd.DataFrame({"donor": DONOR, **obs}, names), X.T[[]]).write_h5ad("x.h5ad")
    run("fit x.h5ad -k 3 -o run")


def output():
    return pd.read_csv("out.tsv", sep="\t")


def lines(rows):
    return "".join("\t".join(row) + "\n" for row in rows)


def columns(descriptions):
    return pd.DataFrame({name: pd.Series([*descriptions, *genes]) for name, genes in SETS.items()})


LONG = pd.DataFrame([(name, gene) for name in SETS for gene in SETS[name]], columns=["gs_name", "gene_symbol"])
LAYOUTS = {
    "quotes": lines([name, '"cut off', *genes] for name, genes in SETS.items()),
    "quoted": lines([f'"{field}"' for field in [name, "a, b", *genes]] for name, genes in SETS.items()),
    "no descriptions": lines([name, *genes] for name, genes in SETS.items()),
    "gmx": columns(["na"]).to_csv(sep="\t", index=False),
    "columns": columns([]).to_csv(index=False),
    "long": LONG.assign(note="a, b").to_csv(),
    "long from R": LONG.to_csv(sep="\t", index_label=False),
    "long without a header": LONG.iloc[:, ::-1].to_csv(sep="\t", index=False, header=False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gene_sets_in_each_layout(layout):
    fitted()
    Path("sets.txt").write_text(LAYOUTS[layout])
    run("enrich run --gene-sets sets.txt -o out.tsv")
    assert dict(zip(output().gene_set, output()["size"], strict=True)) == {name: len(SETS[name]) for name in SETS}


def test_sets_that_are_named_after_genes_stay_in_their_lines():
    fitted()
    names = X.columns[50:54]
    Path("sets.gmt").write_text(lines([name, name, *genes] for name, genes in zip(names, SETS.values(), strict=True)))
    run("enrich run --gene-sets sets.gmt -o out.tsv")
    assert dict(zip(output().gene_set, output()["size"], strict=True)) == dict(zip(names, range(6, 10), strict=True))


@pytest.fixture
def programs():
    write_10x("x.h5", X)
    frame = pd.DataFrame(np.random.default_rng(0).gamma(1, size=(60, 3)) * X.mean().to_numpy()[:, None], X.columns)
    frame.columns = ["Myeloid", "B", "C"]
    frame.to_csv("plain.csv")
    run("project plain.csv x.h5 -o plain.tsv")
    return frame


@pytest.mark.parametrize(
    "before",
    [{"": range(60)}, {"entrez_id": range(900, 960)}, {"chr": "chr1", "start": range(60), "end": range(1, 61)}],
    ids=["row numbers", "ids", "coordinates"],
)
def test_ids_and_coordinates_are_no_programs(before, programs):
    pd.DataFrame(before).join(programs.reset_index(names="symbol")).assign(note="text").to_csv("table.csv", index=False)
    run("project table.csv x.h5 -o out.tsv")
    assert Path("out.tsv").read_text() == Path("plain.tsv").read_text()


def test_programs_may_be_called_anything(programs):
    programs.assign(C=programs.C > programs.C.median()).astype(float).set_axis(["GC", "mean", "CD4+"], axis=1).to_csv(
        "table.csv"
    )
    run("project table.csv x.h5 -o out.tsv")
    assert list(output())[1:4] == ["GC", "mean", "CD4+"]
    programs[:0].to_csv("table.csv")
    refused("project table.csv x.h5 -o other.tsv", naming=["not a table of programs"])


def test_entrez_ids_may_name_the_features(programs):
    ids = [str(900 + 7 * number) for number in range(60)]
    write_10x("entrez.h5", X.set_axis(ids, axis=1))
    programs.reset_index(names="symbol").set_axis(pd.Index(ids, name="entrez_id")).to_csv("table.csv")
    run("project table.csv entrez.h5 -o out.tsv")
    assert Path("out.tsv").read_text() == Path("plain.tsv").read_text()


def test_an_unknown_column_of_ids_is_refused(programs):
    programs.assign(hgnc=range(500, 560)).to_csv("table.csv")
    refused("project table.csv x.h5 -o out.tsv", naming=["hgnc", "ids"])


def test_numbered_programs_and_programs_in_rows(programs):
    for first in (0, 1):
        programs.set_axis(range(first, first + 3), axis=1).T.to_csv("table.csv")
        run("project table.csv x.h5 -o out.tsv --force")
        assert list(output())[1:4] == [f"k{first + step}" for step in range(3)] and np.allclose(
            output().iloc[:, 1], pd.read_table("plain.tsv").Myeloid
        )


def test_programs_that_are_scaled_by_gene_get_a_warning():
    rng = np.random.default_rng(0)
    topics = rng.lognormal(0, 1.8, (400, 1)) * rng.lognormal(0, 0.5, (400, 3))
    x = pd.DataFrame(rng.poisson(rng.dirichlet([0.3] * 3, 200) @ topics.T)).add_prefix("g").rename(index=str)
    write_10x("x.h5", x)
    for spread, is_scaled in [(1, False), (x.std().to_numpy()[:, None] + 0.01, True)]:
        pd.DataFrame(topics / spread, x.columns, list("ABC")).to_csv("table.csv")
        assert ("seems divided" in run("project table.csv x.h5 -o out.tsv --force").stderr) == is_scaled


def test_nan_is_a_missing_label():
    fitted(dose=np.array([np.nan, 7, 7, 3, 3, np.nan])[DONOR])
    assert (
        "40 cells without a condition" in run("contrast run --by dose --sample donor --reference 7 -o out.tsv").stderr
    )
    assert list(output().level) == [3.0] * 3
    run("report run")
    assert "subset: 80 of the 120 fitted cells" in Path("run/report.html").read_text()
    refused("fit x.h5ad -k 2 --batch dose -o other", naming=["40 cells have no label"])


def test_the_lowest_ordered_category_is_the_reference():
    fitted(time=pd.Categorical(np.where(DONOR < 3, "pre", "control"), ["unused", "pre", "control"], ordered=True))
    run("contrast run --by time --sample donor -o out.tsv")
    assert set(output().level) == {"control"}


def test_labels_of_repeated_barcodes_need_their_samples():
    barcodes = X.index[np.arange(120) % 20]
    condition = np.where(DONOR < 3, "control", "treated")
    fitted(barcodes, condition=condition)
    run("contrast run --by condition --sample donor -o expected.tsv")
    labels = pd.DataFrame({"donor": DONOR, "given": condition}, barcodes).sample(frac=1, random_state=0)
    labels.to_csv("labels.csv")
    run("contrast run --by given --sample donor --cell-table labels.csv -o out.tsv")
    assert Path("out.tsv").read_text() == Path("expected.tsv").read_text()
    labels.query("donor == 0")[["given"]].to_csv("labels.csv")
    refused(
        "contrast run --by given --sample donor --cell-table labels.csv -o other.tsv", naming=["labels.csv", "repeats"]
    )


def test_an_annotation_called_cell():
    fitted(cell=np.where(DONOR < 3, "T", "B"))
    run("project run x.h5ad --transfer cell -o out.tsv")
    assert set(output().cell_original) == {"T", "B"}
