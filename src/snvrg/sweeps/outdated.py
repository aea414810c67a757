"""Stored runs that today's data, code and versions did not make: found, and set aside."""

import itertools
import json
import shutil
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from snvrg.components import Config
from snvrg.data.user_dataset import UNREPEATABLE, stored_source
from snvrg.errors import UserError, first_line, warn
from snvrg.runs.folder import OUTDATED, SELECTION_FILE, RunFolder, writing
from snvrg.training.identity import is_generated
from snvrg.training.launch import cluster
from snvrg.training.provenance import changed_code, changed_versions, origin_of


def set_aside_outdated(sweep_dir: Path, runs: Iterable[Path], reuse: bool = False) -> None:
    """Move those of these runs that are outdated to a new folder below `outdated`, and say so.

    With `reuse` they stay.
    """
    check, outdated = _Check(), defaultdict(list)
    for folder in map(RunFolder, runs):
        if folder.holds_a_run and (reason := check.why_outdated(folder)):
            outdated[reason].append(folder.path)
    if reuse:
        for reason, paths in outdated.items():
            warn(f"{reason}, but reuse_outdated=true keeps {_count(paths)}.")
    elif outdated:
        _set_aside(sweep_dir, outdated)


def _set_aside(sweep_dir: Path, outdated: dict[str, list[Path]]) -> None:
    if cluster.launched_as_rank() or cluster.node_to_launch() is not None:  # they would race
        raise UserError(
            f"{sweep_dir} has outdated runs: {next(iter(outdated))}. Choose a new output_dir, or "
            "add reuse_outdated=true."
        )
    for path in itertools.chain(*outdated.values()):
        with RunFolder(path).locked():
            pass  # nobody is training in it
    places = (sweep_dir / OUTDATED / str(number) for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
        if (sweep_dir / SELECTION_FILE).is_file():  # so that they still report as they did
            shutil.copy(sweep_dir / SELECTION_FILE, place)
        for reason, paths in outdated.items():
            for path in paths:
                path.rename(place / path.name)
            warn(
                f"{reason}, so {_count(paths)} cannot be reused, and went to {place}. To go on "
                "with what is there, give that folder as output_dir, and add reuse_outdated=true."
            )


def _count(paths: list[Path]) -> str:
    return f"{len(paths)} stored run{'s' * (len(paths) > 1)}"


class _Check:
    """It loads each dataset once, unless that seems to have changed."""

    def __init__(self) -> None:
        self._fingerprints: dict[str, dict[int, str]] = defaultdict(dict)

    def why_outdated(self, folder: RunFolder) -> str | None:
        try:
            return self._change(folder.read_config())
        except Exception as error:  # its settings, its data or its code are gone, or no longer work
            return f"the check has failed ({first_line(error)})"

    def _change(self, config: Config) -> str | None:
        if config["old_defaults"]:
            return "snvrg has changed since version 0.3 or an earlier one began this sweep"
        now = origin_of(config)
        for before in config["provenance"]:
            if before["other_settings"]:
                return "a resume has changed the job's settings"
            if change := changed_versions(before, now) or self._changed_data(
                config, before["data"]
            ):
                return change
            if change := changed_code(before, now):
                return change
        return None

    def _changed_data(self, config: Config, stored: str) -> str | None:
        section, seed = config["dataset"], config["seed"]
        if is_generated(str(section["_target_"])):  # from the settings, which are the job's
            return None
        if stored.startswith(UNREPEATABLE):
            return "the dataset's samples differ at each reading, and it has no fingerprint()"
        known = self._fingerprints[json.dumps([section, config["data_dir"]], default=str)]
        if stored not in known.values() and seed not in known:
            known[seed] = stored_source(section).load(Path(config["data_dir"]), seed).fingerprint()
        return None if stored in known.values() else "the data has changed"
