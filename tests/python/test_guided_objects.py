"""Gene sets from Python, and in fitted objects."""

import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import topicstream
from guiding import FAINT, KINDS, SETS, planted, write_sets

pytestmark = pytest.mark.filterwarnings("ignore:this result is for a subset")


def test_a_dictionary_and_a_table_of_the_same_sets_are_the_same_fit():
    sets = {"=faint": SETS["faint"], "NA": SETS["absent"], "empty": []}
    with pytest.warns(topicstream.TopicstreamWarning, match="gene sets"):
        fit = topicstream.fit(planted(), KINDS, gene_sets=sets, out="run")
    assert fit.k == KINDS + 3 and list(fit.guided.index) == ["k5", "k6", "k7"]
    assert list(fit.guided.gene_set) == list(sets) and list(fit.guided.supported) == [True, False, False]
    assert fit.guided.evidence.k5 > 5 and np.isnan(fit.guided.evidence.k7)
    assert set(fit.guided_genes.query("fate == 'taken up' and evidence > 5").name) == set(FAINT[25:])
    columns = pd.DataFrame({name: pd.Series(genes, dtype=object) for name, genes in sets.items()})
    assert topicstream.fit(planted(), KINDS, gene_sets=columns, out="run").loglik == fit.loglik
    with pytest.raises(topicstream.DifferentSettingsError, match="gene_sets"):
        topicstream.fit(planted(), KINDS, gene_sets=write_sets("sets.gmt"), out="run")
    with pytest.raises(topicstream.OptionError, match="dictionary of lists"):
        topicstream.fit(planted(), KINDS, gene_sets=list(FAINT))
    assert topicstream.fit(planted(), 2).guided is None


@pytest.mark.filterwarnings("ignore:.*gene sets")
def test_an_object_keeps_its_guided_topics_without_its_run():
    adata = planted()
    fit = topicstream.fit(adata, KINDS, gene_sets=SETS, batch="donor", out="run")
    guided, genes = fit.guided, fit.guided_genes
    adata.write_h5ad("fitted.h5ad")
    shutil.rmtree("run")
    part = ad.read_h5ad("fitted.h5ad")[100:].copy()
    assert topicstream.Fit(part).guided.equals(guided) and topicstream.Fit(part).guided_genes.equals(genes)
    topics = topicstream.describe(part).set_index("gene_set")
    assert set(topics.top_genes["faint"].split(", ")) < set(FAINT) and topics.kind["absent"] == "not supported"
    new = planted(seed=0)[:400].copy()
    projected = topicstream.project(part, new, batch="donor")
    assert np.corrcoef(projected.k5, new.obs.usage)[0, 1] > 0.9 and not projected.k6.any()
