"""Logging to Weights & Biases, with gradient evaluations on every x axis."""

import shlex
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

from pytorch_lightning.loggers import Logger

from snvrg import environment
from snvrg.errors import first_line, warn
from snvrg.metrics import recorded_in
from snvrg.runs.folder import RunFolder
from snvrg.training.launch.signals import StopSignals
from snvrg.training.recording.wandb_client import PRIVATE, end_session
from snvrg.training.settings import Settings, WandbOptions

EXIT_CODES = {"finished": 0, "converged": 0, "interrupted": 255}
"""The client gives 255 to a run that Ctrl-C ended. Any other status is a failure, 1."""

OF_THE_DATA = ("format", "task", "samples", "features", "nonzeros", "classes", "dropped")
"""All that W&B gets of data.json."""

AFTER_A_SIGNAL = 8
"""The seconds that a stopped run waits for its upload: `docker stop` allows ten."""
OUTAGE = 600
"""For so many seconds after the server failed to answer, a sweep's jobs go straight offline."""


class Tracker(Logger):
    """One W&B run. metrics.csv is the record, so a failure here only gives a warning."""

    _down_until: ClassVar[float] = 0.0

    def __init__(self, settings: Settings, options: WandbOptions, signals: StopSignals) -> None:
        super().__init__()
        self._settings, self._options, self._signals = settings, options, signals
        self._run: Any = None
        self._online = False
        self._extras: dict[str, Any] = {}
        self.advice = ""  # where the run is, or how to upload it

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has them from its start."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """What callbacks log goes to W&B with the next row, and so at its cost."""
        self._extras.update(metrics)

    def start(self, run_id: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Begin the run, or resume the one that has logged these rows."""
        mode = self._options.mode
        if mode == "online" and time.monotonic() >= Tracker._down_until:
            with self._tolerating("logging offline instead"):
                self._begin("online", run_id, bool(rows))
            if self._run:
                self._online, self.advice = True, f"W&B: {self._run.url}"
                for number in range(self._run.step, len(rows)):  # lost to a kill or an outage
                    self.log(rows[number], number)
                return
            Tracker._down_until = time.monotonic() + OUTAGE
            end_session()  # it may still hold the id
        if mode != "disabled":
            with self._tolerating("training goes on without it"):
                self._begin("offline", run_id, bool(rows))
                runs = shlex.quote(str(self._settings.folder / "wandb"))
                self.advice = f"W&B logged offline. To upload: wandb sync {runs}/offline-run-*"

    def log(self, row: Mapping[str, Any], number: int) -> None:
        if self._run:
            with self._tolerating("training goes on without it"):
                values = {key: value for key, value in row.items() if value is not None}
                self._run.log(self._extras | values, step=number, commit=True)
        self._extras.clear()

    def finish(self, summary: Mapping[str, Any]) -> None:
        """End the run: otherwise the next job of a sweep would log into it."""
        run, self._run = self._run, None
        if not run:
            return
        address, files = self.advice, shlex.quote(str(Path(run.dir).parent))
        if self._online:
            upload = f"wandb sync --include-online {files}"
            self.advice = f"W&B has not received all of this run. To upload: {upload}"
        with self._tolerating("the results are in the run's folder"):
            run.summary.update(_with_values(_without_cells(summary)))
            self._wait(lambda: run.finish(EXIT_CODES.get(summary.get("status", ""), 1)))
            self.advice = address

    def _begin(self, mode: Any, run_id: str, resumed: bool) -> None:
        import wandb

        settings, options = self._settings, self._options
        config = environment.public(environment.stored(settings.config))
        names = (config["dataset"]["name"], config["optimizer"]["name"], f"seed{settings.seed}")
        quiet: dict[str, Any] = {"silent": True} if settings.quiet else {}
        run = self._wait(
            lambda: wandb.init(
                mode=mode,
                id=run_id,
                resume="allow" if resumed else None,  # or a sync would replace the earlier rows
                dir=settings.folder,
                project=options.project,
                entity=options.entity,
                group=options.group,
                name=options.name or "-".join(map(str, names)),
                tags=options.tags or [],
                config=config,
                allow_val_change=True,
                reinit="create_new",
                settings=wandb.Settings(
                    **PRIVATE,
                    **quiet,
                    init_timeout=options.timeout,
                    finish_timeout=options.timeout,
                    finish_timeout_raises=True,
                ),
            )
        )
        run.define_metric("grad_evals")
        run.define_metric("*", step_metric="grad_evals")
        for name, metric in recorded_in(RunFolder(settings.folder).read_record()).items():
            if name.partition("_")[2] in settings.metrics:  # W&B knows no other direction
                best = "max" if metric.higher_is_better else "min"
                run.define_metric(name, step_metric="grad_evals", summary=f"{best},last")
        self._run = run

    def _wait(self, call: Callable[[], Any]) -> Any:
        """Call the client in a thread, so that a signal can end the wait for it."""
        result: Future[Any] = Future()

        def work() -> None:
            try:
                result.set_result(call())
            except BaseException as error:
                result.set_exception(error)

        signals = self._signals.count
        deadline = time.monotonic() + (AFTER_A_SIGNAL if signals else self._options.timeout + 30)
        threading.Thread(target=work, daemon=True).start()
        with suppress(KeyboardInterrupt):  # which a second Ctrl-C raises
            while not wait([result], 0.05).done:
                if self._signals.count > signals or time.monotonic() > deadline:
                    break
        if not result.done():
            raise TimeoutError("the wait for it was cut short")
        return result.result()

    @contextmanager
    def _tolerating(self, consequence: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            warn(f"W&B failed ({first_line(error)}); {consequence}.")
            self._run = None


def _without_cells(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The names of classes and columns are cells of the user's data, and warnings quote others."""
    left_out = ("class_names", "warnings", "val_jackknife")  # the last is only for a verdict
    kept = {key: value for key, value in summary.items() if key not in left_out}
    if "data" in kept:
        kept["data"] = {key: kept["data"].get(key) for key in OF_THE_DATA}
    return kept


def _with_values(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Without empty entries, for which the client would import pandas."""
    kept = {key: value for key, value in summary.items() if value is not None and value != []}
    return {
        key: _with_values(each) if isinstance(each, dict) else each for key, each in kept.items()
    }
