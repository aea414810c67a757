"""Stored runs that today's data, code and versions did not make: found, and set aside."""

import itertools
import json
import shutil
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from snvrg.components import Config
from snvrg.data.user_dataset import stored_source
from snvrg.data.user_fingerprint import UNREPEATABLE
from snvrg.errors import Damaged, UserError, first_line, warn
from snvrg.runs.folder import OUTDATED, SELECTION_FILE, RunFolder, writing
from snvrg.training.identity import is_generated
from snvrg.training.launch import cluster
from snvrg.training.provenance import changed_code, changed_versions, origin_of

DAMAGED = "a file is damaged"

Digests = Mapping[str, Mapping[str, str]]
"""By an optimizer's name, the digests of the Python objects that its jobs have now."""


def set_aside_outdated(
    sweep_dir: Path, runs: Iterable[Path], reuse: bool = False, digests: Digests | None = None
) -> None:
    """Move those of these runs that are outdated to a new folder below `outdated`, and say so.

    With `reuse` they stay, unless they are damaged.
    """
    check = _Check(digests)
    kept, outdated = defaultdict(list), defaultdict(list)
    for folder in map(RunFolder, runs):
        if not folder.holds_a_run:
            continue
        damage = _damage(folder)
        reason = damage or check.why_outdated(folder)
        if reason and reuse and not damage:
            kept[reason].append(folder.path)
        elif reason:
            outdated[reason].append(folder.path)
    for reason, paths in kept.items():
        warn(f"{reason}, but reuse_outdated=true keeps {_count(paths)}.")
    if outdated:
        _set_aside(sweep_dir, outdated)


def _damage(folder: RunFolder) -> str | None:
    """To a file that a sweep reads: the results of a run that has ended, or else its checkpoint."""
    from snvrg.runs.metrics import read_metrics

    try:
        folder.read_stored_config()
        folder.read_record()
        summary = folder.read_summary()
        if summary and summary["status"] != "interrupted":
            read_metrics(folder, summary)
        elif folder.checkpoint.exists():
            from snvrg.runs import checkpoint

            checkpoint.load(folder)
    except Damaged as error:
        return f"{DAMAGED} ({first_line(error).split('. ')[0]})"
    return None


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
            words = f"{reason}, so {_count(paths)} cannot be reused, and went to {place}."
            if not reason.startswith(DAMAGED):
                words += (
                    " To go on with what is there, give that folder as output_dir, and add "
                    "reuse_outdated=true."
                )
            warn(words)


def _count(paths: list[Path]) -> str:
    return "1 stored run" if len(paths) == 1 else f"{len(paths)} stored runs"


class _Check:
    """It loads each dataset once, unless that seems to have changed."""

    def __init__(self, digests: Digests | None) -> None:
        self._digests = digests
        self._answers: dict[str, dict[int, bool]] = defaultdict(dict)  # by a seed that loaded it

    def why_outdated(self, folder: RunFolder) -> str | None:
        try:
            return self._change(folder.read_config())
        except Exception as error:  # its settings, its data or its code are gone, or no longer work
            return f"the check has failed ({first_line(error)})"

    def _change(self, config: Config) -> str | None:
        if "implied" in config:
            return "snvrg has changed since an earlier version began this sweep"
        now, objects = origin_of(config), self._changed_objects(config)
        for before in config["provenance"]:
            if before["other_settings"]:
                return "a resume has changed the job's settings"
            change = (
                changed_versions(before, now)
                or objects
                or self._changed_data(config, before["data"])
                or changed_code(before, now)
            )
            if change:
                return change
        return None

    def _changed_objects(self, config: Config) -> str | None:
        """The runs of an optimizer that takes no part now can wait until it does."""
        before = config.get("digests", {})
        now = (
            {} if self._digests is None else self._digests.get(config["optimizer"]["name"], before)
        )
        for part in now | before:
            if before.get(part) != now.get(part):
                return f"the {part.replace('metrics.', 'metric ')} is another"
        return None

    def _changed_data(self, config: Config, stored: str) -> str | None:
        section, seed = config["dataset"], config["seed"]
        if is_generated(str(section["_target_"])):  # from the settings, which are the job's
            return None
        if stored.startswith(UNREPEATABLE):
            return "the dataset's samples differ at each reading, and it has no fingerprint()"
        if "dataset" in config.get("digests", ()):  # which covers the fingerprint
            return None
        answers = self._answers[json.dumps([section, config["data_dir"], stored], default=str)]
        if not any(answers.values()) and seed not in answers:
            data = stored_source(section).load(Path(config["data_dir"]), seed)
            answers[seed] = bool(data.has_fingerprint(stored))
        return None if any(answers.values()) else "the data has changed"
