"""What a job depends on besides its settings: the user's code, and the samples that it yields."""

import ast
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from snvrg.components import COMPONENTS, Config, Objects, Target
from snvrg.data.own import Own, OwnDataset, source_of

STACK = ("snvrg", "torch", "torchvision", "pytorch_lightning", "lightning")
"""Packages whose upgrade outdates no run. A run's summary has their versions."""


def sources_of(config: Config, objects: Objects | None = None) -> dict[str, str]:
    """A hash for each of the user's parts. It is of the code as this process first saw it."""
    sections = {group: config[group] for group in COMPONENTS if group not in (objects or {})}
    found = {}
    for group, section in {**sections, "callbacks": config["trainer"].get("callbacks")}.items():
        if hashes := [each for path in _targets(section) if (each := _of_code(path))]:
            found[group] = _hash(*map(str.encode, hashes))
    if "dataset" in sections and not str(config["dataset"]["_target_"]).startswith("snvrg."):
        section = json.dumps(config["dataset"], sort_keys=True)
        if samples := _of_samples(section, config["data_dir"]):
            found["samples"] = samples
    return found


def forget_sources() -> None:
    _of_code.cache_clear()
    _of_samples.cache_clear()


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


def _targets(section: Any) -> Iterator[str]:
    if isinstance(section, Mapping):
        yield from [str(section["_target_"])] if "_target_" in section else []
        section = [section[key] for key in sorted(section, key=str)]
    for each in section if isinstance(section, list) else ():
        yield from _targets(each)


@cache
def _of_samples(section: str, data_dir: str) -> str | None:
    """A run's fingerprint of a user's dataset has few samples. This has all, and its files."""
    target = Target.of("dataset", {"dataset": json.loads(section)})
    named = [Path(each) for each in target.arguments.values() if isinstance(each, str)]
    if not isinstance(source := source_of(target), Own):
        return None
    digest, data = hashlib.sha256(), source.load(Path(data_dir), 0)
    assert isinstance(data, OwnDataset)
    digest.update(data.thorough_fingerprint().encode())
    for path in named:
        with suppress(OSError, ValueError):
            if path.is_file():
                with path.open("rb") as stream:
                    while block := stream.read(2**24):
                        digest.update(block)
    return digest.hexdigest()[:16]


@cache
def _of_code(path: str) -> str | None:
    """Of the files that define a target, and of all that they import outside installed packages."""
    if path.partition(".")[0] in STACK:
        return None
    target = Target("the job", {"_target_": path}).callable
    target = getattr(target, "func", target)  # a partial's
    owners = [getattr(each, "__module__", None) for each in getattr(target, "__mro__", [target])]
    defining = {str(owner) for owner in owners}
    pending, files = [*defining, path], {}
    while pending:
        for spec in _specs(pending.pop()):
            file = Path(str(spec.origin))
            installed = {"site-packages", "dist-packages"} & set(file.parts)
            if (
                spec.name in files
                or not file.is_file()
                or (installed and spec.name not in defining)
            ):
                continue
            files[spec.name] = file.read_bytes().replace(b"\r\n", b"\n")
            if not installed:
                pending += _imports(files[spec.name], spec.parent)
    return _hash(*(files[name] for name in sorted(files))) if files else None


def _specs(name: str) -> Iterator[ModuleSpec]:
    """Of each module along a dotted name, without importing any."""
    first, *rest = name.split(".")
    if first in STACK or first in sys.stdlib_module_names:
        return
    try:
        spec = find_spec(first)
    except (ImportError, ValueError):
        return
    while spec is not None:
        yield spec
        places = spec.submodule_search_locations
        if not rest or not places:
            return
        with suppress(KeyError):  # a namespace package whose parent is not loaded
            spec = PathFinder.find_spec(f"{spec.name}.{rest.pop(0)}", list(places))


def _imports(code: bytes, package: str | None) -> Iterator[str]:
    try:
        tree = ast.parse(code)
    except (SyntaxError, ValueError):  # an extension module
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)
