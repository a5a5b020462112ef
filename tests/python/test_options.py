"""The functions take the options that the program has, under the names in docs/options.md."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest
import topicstream
from common import ROOT

PROGRAM = Path(sys.executable).with_name("topicstream")
COMMANDS = """convert info fit update resume verify select-k project intervals describe markers enrich contrast compare
    name suggest-names report export restore simulate"""
SECTIONS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", (ROOT / "docs/options.md").read_text()))
ONLY_IN_PYTHON = {"progress", "mask_var"}


def options_of(command):
    """The Python names in the command's own section, and in those of the groups that it takes."""
    said = subprocess.run([PROGRAM, command, "-h"], capture_output=True, text=True, check=True).stdout
    text = "".join(section for title, section in SECTIONS.items() if title == command or f"\n{title}:\n" in said)
    rows = re.findall(r"(?m)^\| `(?:-\w, )?(--[\w-]+)[^`]*` \| `(\w+)` \|", text)
    return {name for flag, name in rows if re.search(rf"(?m)^ +(-\w, )?{flag}\s", said)}


@pytest.mark.parametrize("command", COMMANDS.split())
def test_a_function_declares_the_options_of_its_command(command):
    function = getattr(topicstream, command.replace("-", "_"))
    (keywords,) = typing.get_args(typing.get_type_hints(function)["options"])
    declared, options = set(typing.get_type_hints(keywords)), options_of(command)
    named = set(inspect.signature(function).parameters)
    assert options - declared - named - {"out", "force"} == set()
    assert declared - options - ONLY_IN_PYTHON == set()
