"""The report, as files and in a browser."""

import json
import os
import shutil
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from common import HOSTILE, counts, refused, run, table

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
# What a reader does, and what the page then shows.
READER = """<script>onload = () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const shown = () => all(".grouping").filter(div => div.offsetHeight).map(div => div.querySelector("h3").textContent);
  const shares = () => all(".overview td:nth-child(2)").map(cell => parseFloat(cell.textContent));
  const seen = {title: document.title, images: document.images.length, text: document.body.textContent, shown: shown(),
    fetched: performance.getEntriesByType("resource").length, widths: all("svg").map(svg => svg.getBBox().width)};
  const choice = document.getElementById("grouping"), search = document.getElementById("search");
  if (choice) {
    choice.selectedIndex = 1;
    choice.dispatchEvent(new Event("change"));
    all(".overview th")[1].click();
    all(".overview th")[1].click();
    search.value = all(".genes td")[0].textContent.toUpperCase();
    search.dispatchEvent(new Event("input"));
    Object.assign(seen, {switched: shown(), sorted: shares(), found: document.getElementById("found").textContent,
      hovered: all("circle.found title").map(title => title.textContent), imagesAfter: document.images.length});
  }
  document.body.textContent = JSON.stringify(seen);
}</script>"""


@pytest.fixture
def fitted():
    frame = counts(60, 20).set_axis([f"<img src=x>{j}</script>" for j in range(20)], axis=1) * 5
    obs = {"type": [HOSTILE, "ß & ü\x01"] * 30, "lane": np.arange(60) % 6, "x": np.linspace(0, 1, 60)}
    places = np.random.default_rng(0).normal(size=(60, 2))
    ad.AnnData(frame.to_numpy(), frame[[]].assign(**obs), frame.T[[]], obsm={"X_umap": places}).write_h5ad("x.h5ad")
    run("fit x.h5ad -k 3 -o run")
    topics = table("run", "F")
    Path("sets.gmt").write_text("\t".join([HOSTILE + "set", "", *(topics.k1 / topics.sum(axis=1)).nlargest(5).index]))
    run("enrich run --gene-sets sets.gmt -o sets.tsv")
    run("contrast run --by type --sample lane -o contrast.tsv")
    return frame


def page():
    return Path("run/report.html").read_text()


def test_groups_and_figures(fitted):
    run("select-k x.h5ad -k 2,3 -o choice")
    run("report run --group-by x --select-k choice")
    figures = {path.stem: ET.parse(path).getroot() for path in Path("run/report-figures").glob("*.svg")}
    assert {"structure", "convergence", "volcano-k3", "umap-k2", "select-k-heldout"} <= set(figures)
    assert "0 to 0.1864 (12)" in "".join(figures["structure"].itertext())
    top = pd.read_parquet("run/markers.parquet").query("topic == 'k3' and rank_score <= 10")
    labels = {label.text.strip() for label in figures["volcano-k3"].findall(".//{*}text")}
    markers = set(top.query("score > 0 and lfc_null_shrunk > 0 and lfsr_null < 0.05").name)
    assert markers and set(top.name) & labels == markers
    pd.DataFrame({"lane": "L7"}, fitted.index[10:]).to_csv("lanes.csv")
    assert "10 of 60 cells" in run("report run --groups lanes.csv").stderr
    assert all(text in page() for text in ["L7 (50)", "(no label) (10)"])
    refused("report run --group-by absent", naming=["absent", "type"])
    refused("report run -o lanes.csv", naming=["--force"])


def test_findings_are_shown_only_while_they_hold(fitted):
    run("report run")
    assert "<th>gene sets</th>" in page() and "Contrast by type" in page()
    Path("sets.gmt").write_text("changed")
    assert "left out" in run("report run").stderr and "<th>gene sets</th>" not in page()
    run("fit x.h5ad -k 2 -o run --force")
    run("report run")
    assert "Contrast by" not in page() and not list(Path("run").glob("report-*.json"))


def browse(markup):
    Path("probed.html").write_text(markup + READER)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --user-data-dir=profile --dump-dom"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    words = [BROWSER, *flags.split(), Path("probed.html").resolve().as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(ET.fromstring(dom[dom.index("<body>") : dom.index("</body>") + 7]).text)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome on PATH")
def test_a_reader_can_search_switch_and_sort_and_names_stay_text(fitted):
    run("report run --group-by type")
    seen = browse(page())
    assert (seen["title"], seen["images"], seen["imagesAfter"], seen["fetched"]) == ("Topics of run", 0, 0, 0)
    assert HOSTILE + "set" in seen["text"] and "ß & ü" in seen["text"] and max(seen["widths"]) > 300
    assert (seen["shown"], seen["switched"]) == (["by type"], ["by lane"])
    assert len(seen["sorted"]) == 3 and seen["sorted"] == sorted(seen["sorted"])
    gene = pd.read_parquet("run/markers.parquet").query("topic == 'k1' and rank_shrunk == 1").name.iloc[0]
    assert f"{gene} in k1" in seen["found"] and seen["hovered"][0].startswith(f"{gene}: log2 FC")
    without_scripts = browse(page()[: page().index("<script>")])
    assert without_scripts["shown"] == ["by type", "by lane"]
