"""The reference is complete, and the docstrings' examples run."""

import doctest
import pydoc
import re
from importlib import import_module

import pytest
import torch

import snvrg
from snvrg import estimators, lightning, theory

import write_reference
from helpers import ROOT, train

SOURCE = ROOT / "src"
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name.startswith("snvrg.runs"):
        train("outputs/first", "epochs=3")
    failed, tried = doctest.testmod(import_module(name), verbose=False)
    assert tried > failed == 0


def test_every_public_name_has_an_example_and_a_place_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text()
    listed = re.findall(r"(?:^::: .*\.|heading: )(\w+)", page, re.M)
    public = {name: getattr(snvrg, name) for name in dir(snvrg) if name[0] != "_"}
    public |= {
        name: getattr(each, name) for each in (estimators, lightning) for name in each.__all__
    }
    assert public.keys() - set(listed) == set()
    public |= {name: getattr(theory, name) for name in theory.__all__}
    public |= {path: pydoc.locate(path) for path in re.findall(r"^::: (.*\.[A-Z].*)", page, re.M)}
    assert [name for name, each in public.items() if ">>>" not in each.__doc__] == []


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="old torch")
def test_the_page_of_settings_is_current():
    assert write_reference.PAGE.read_text("utf-8") == write_reference.page(), (
        write_reference.__doc__
    )
