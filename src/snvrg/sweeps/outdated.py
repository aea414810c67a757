"""Stored runs whose data or code has changed since: found, and moved out of their jobs' way."""

import itertools
import json
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from snvrg.components import Config, Target
from snvrg.data.dataset import Generated
from snvrg.data.own import source_of
from snvrg.errors import UserError, first_line
from snvrg.runs.folder import OUTDATED, SELECTION_FILE, RunFolder, writing
from snvrg.sweeps.sources import sources_of
from snvrg.training.processes import cluster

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
        _warn(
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
            _warn(f"{change}, so {_count(paths)} cannot be reused, and went to {place}.")


def _count(paths: list[Path]) -> str:
    return f"{len(paths)} stored run{'s' * (len(paths) > 1)}"


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


class _Check:
    """It loads each dataset once, unless that seems to have changed."""

    def __init__(self) -> None:
        self._fingerprints: dict[str, dict[int, str | None]] = defaultdict(dict)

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
        section, seed = dict(config["dataset"]), config["seed"]
        known = self._fingerprints[json.dumps([section, config["data_dir"]], default=str)]
        if {stored, None}.isdisjoint(known.values()) and seed not in known:
            if "download" in section:
                section["download"] = False
            source = source_of(Target.of("dataset", {"dataset": section}))
            data = source.load(Path(config["data_dir"]), seed)
            # What we generate follows from the settings, which are the job's.
            known[seed] = None if isinstance(data, Generated) else data.fingerprint()
        return not {stored, None}.isdisjoint(known.values())


def _fingerprint_of(folder: RunFolder) -> str | None:
    if summary := folder.read_summary():
        return summary.get("data_fingerprint")
    if not folder.checkpoint.exists():
        return None
    from snvrg.runs import checkpoint

    return checkpoint.load(folder.checkpoint)["data_fingerprint"]
