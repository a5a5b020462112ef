"""The Rust source keeps the layers of docs/architecture.md."""

import graphlib
import re
from pathlib import Path

import pytest
from common import ROOT

CRATES = ["formats/store/src", "formats/exchange/src", "kernels/src", "engine/src", "src", "bindings/python/src"]


def code_of(file):
    """The text of a file, without its comments and its tests."""
    return re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]\nmod tests")[0])


def expand(tree):
    """`a::{b, c::{d, e}}` gives a::b, a::c::d and a::c::e."""
    while found := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        tree = tree.replace(found[0], ",".join(found[1] + part.strip() for part in found[2].split(",") if part.strip()))
    return [path.strip().split(" as ")[0].split("::") for path in tree.split(",")]


def modules_of(crate):
    """The text of each module, by its path in the crate."""
    files = (file for file in (ROOT / crate).rglob("*.rs") if file.stem not in ["tests", "main"])
    paths = {file: file.relative_to(ROOT / crate).with_suffix("").parts for file in files}
    return {path[:-1] if path[-1] in ["mod", "lib"] else path: code_of(file) for file, path in paths.items()}


def imports_of(crate):
    """For each module, the modules that define what it names."""
    modules = modules_of(crate)

    def absolute(module, path):
        place = () if path[0] == "crate" else module[: len(module) - path.count("super")]
        return (*place, *(part for part in path if part not in ["crate", "self", "super"]))

    def named(module, pattern):
        trees = re.findall(pattern + r"((?:crate|self|super)::(?!\*)[\w:]*(?:\{[^;]*\})?)", modules[module])
        return [absolute(module, path) for tree in trees for path in expand(tree)]

    def home(path):
        module = max((own for own in modules if path[: len(own)] == own), key=len)
        exported = named(module, r"pub(?:\(\w+\))? use ")
        source = next((own for own in exported if own[-1:] == path[len(module) : len(module) + 1]), None)
        return home(source) if source else module

    def children_named(module):
        children = re.findall(r"\bmod (\w+);", modules[module])
        return {(*module, child) for child in children if re.search(rf"(?<![:\w]){child}::", modules[module])}

    def used(module):
        paths = set(named(module, r"(?<![:$\w])")) - set(named(module, r"pub(?:\(\w+\))? use "))
        return {*map(home, paths), *children_named(module)} - {module}

    return {module: used(module) for module in modules}


@pytest.mark.parametrize("crate", CRATES)
def test_no_modules_import_each_other_in_a_circle(crate):
    imports = imports_of(crate)
    assert sum(map(len, imports.values())) > len(imports) / 2
    graphlib.TopologicalSorter(imports).prepare()


def test_the_solver_and_the_search_name_no_term():
    for module, code in modules_of("engine/src").items():
        if module[:1] in [("solver",), ("search",)]:
            assert not re.search(r"\bterms::|[Bb]atch|[Pp]rior|FixedTopics", code), Path(*module)
