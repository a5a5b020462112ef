"""Every file that states the version agrees with the program."""

import re

from common import ROOT, run


def test_the_versions_agree():
    version = run("--version").stdout.split()[1]
    for name in ["CITATION.cff", "bindings/r/DESCRIPTION"]:
        assert re.search(r"(?mi)^version: (.*)", (ROOT / name).read_text())[1] == version
