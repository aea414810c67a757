"""The images' pins against pyproject.toml. scripts/pin_images.sh mends a failure."""

import sys

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from helpers import ROOT

tomllib = pytest.importorskip("tomllib" if sys.version_info >= (3, 11) else "tomli")
STACKS = {"cpu": "current", "cuda": "current", "p2": "p2"}


def lines_of(path):
    return list(
        filter(None, (line.split("#")[0].strip() for line in path.read_text().splitlines()))
    )


@pytest.mark.parametrize("variant", STACKS)
def test_a_variant_pins_every_dependency_and_its_stack(variant):
    lines = lines_of(ROOT / "docker" / f"{variant}.txt")
    options = [line for line in lines if line.startswith("-") or "://" in line]
    assert options == ["--extra-index-url https://download.pytorch.org/whl/cpu"] * (
        variant == "cpu"
    )
    pins = dict(line.split("==") for line in lines if line not in options)

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["joblib"]
    stack = lines_of(ROOT / "docker" / "stacks" / f"{STACKS[variant]}.txt")
    for text in needed + stack:
        requirement = Requirement(text)
        if (name := canonicalize_name(requirement.name)) in pins or text in needed:
            assert name in pins
            assert requirement.specifier.contains(pins[name]), text
