"""Stored runs whose data or code has changed since: found, and moved out of their jobs' way."""

import ast
import hashlib
import itertools
import json
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from snvrg.components import COMPONENTS, Config, Objects, Target, without_partial
from snvrg.data.user_dataset import UserDataset, UserSource, source_of, stored_source
from snvrg.errors import UserError, first_line, warn
from snvrg.runs.folder import OUTDATED, SELECTION_FILE, RunFolder, writing
from snvrg.training.identity import is_generated
from snvrg.training.launch import cluster

STACK = ("snvrg", "torch", "torchvision", "pytorch_lightning", "lightning")
"""Packages whose upgrade outdates no run. A run's summary has their versions."""
_NO_RECORD = "They have no record of your code, so a change to it would go unnoticed."


def set_aside_outdated(sweep_dir: Path, runs: Iterable[Path]) -> None:
    """Move those of these runs that are outdated to a new folder below `outdated`, and say so."""
    check, outdated, unchecked = _Check(), defaultdict(list), defaultdict(list)
    for folder in map(RunFolder, runs):
        if folder.config.is_file():
            try:
                if change := check.change(folder):
                    outdated[change].append(folder.path)
            except Exception as error:  # its data or its code is gone, or no longer works
                unchecked[f"{first_line(error)}."].append(folder.path)
    for reason, paths in unchecked.items():
        warn(
            f"{_count(paths)} in {sweep_dir} could not be checked, and may be reused. {reason} To "
            "run all jobs again, choose a new output_dir."
        )
    if not outdated:
        return
    if cluster.launched_as_rank() or cluster.node_to_launch() is not None:  # they would race
        raise UserError(
            f"{sweep_dir} has outdated runs: {next(iter(outdated))}. Choose a new output_dir."
        )
    places = (sweep_dir / OUTDATED / str(number) for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
        if (sweep_dir / SELECTION_FILE).is_file():  # so that they still report as they did
            shutil.copy(sweep_dir / SELECTION_FILE, place)
        for change, paths in outdated.items():
            for path in paths:
                with RunFolder(path).locked():
                    pass  # nobody is training in it
                path.rename(place / path.name)
            warn(f"{change}, so {_count(paths)} cannot be reused, and went to {place}.")


def _count(paths: list[Path]) -> str:
    return f"{len(paths)} stored run{'s' * (len(paths) > 1)}"


class _Check:
    """It loads each dataset once, unless that seems to have changed."""

    def __init__(self) -> None:
        self._fingerprints: dict[str, dict[int, str]] = defaultdict(dict)

    def change(self, folder: RunFolder) -> str | None:
        """What has changed since this run. It raises `UserError` if that cannot be told."""
        config = folder.read_config()
        if (stored := _fingerprint_of(folder)) and not self._has_samples(config, stored):
            return "the data has changed"
        before, now = config.get("sweep", {}).get("sources"), sources_of(config)
        if before is None and now:
            raise UserError(_NO_RECORD)
        for part in sorted({*now, *(before or {})}):
            if before.get(part) != now.get(part):
                return f"the {'data' if part == 'samples' else f'code of the {part}'} has changed"
        return None

    def _has_samples(self, config: Config, stored: str) -> bool:
        section, seed = config["dataset"], config["seed"]
        if is_generated(str(section["_target_"])):  # from the settings, which are the job's
            return True
        known = self._fingerprints[json.dumps([section, config["data_dir"]], default=str)]
        if stored not in known.values() and seed not in known:
            known[seed] = stored_source(section).load(Path(config["data_dir"]), seed).fingerprint()
        return stored in known.values()


def _fingerprint_of(folder: RunFolder) -> str | None:
    if summary := folder.read_summary():
        return summary.get("data_fingerprint")
    if not folder.checkpoint.exists():
        return None
    from snvrg.runs import checkpoint

    return checkpoint.load(folder.checkpoint)["data_fingerprint"]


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
    if not isinstance(source := source_of(target), UserSource):
        return None
    digest, data = hashlib.sha256(), source.load(Path(data_dir), 0)
    assert isinstance(data, UserDataset)
    digest.update(data.checksum_of_all().encode())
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
    target = without_partial(Target("the job", {"_target_": path}).callable)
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
