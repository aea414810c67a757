"""Logging to Weights & Biases, with gradient evaluations on every x axis."""

import netrc
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from snvrg.errors import UserError, first_line
from snvrg.training.settings import Settings


def logged_in() -> bool:
    """Whether there are credentials, found without the network and without a prompt."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in (os.environ["NETRC"],) if "NETRC" in os.environ else ("~/.netrc", "~/_netrc"):
        try:
            return host in netrc.netrc(Path(path).expanduser()).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False


def choose_mode(mode: str) -> str:
    if mode == "online" and not logged_in():
        raise UserError(
            "wandb.mode=online needs a login. Run `wandb login`, set WANDB_API_KEY, or use "
            "wandb.mode=offline."
        )
    if mode != "auto":
        return mode
    if os.environ.get("WANDB_MODE") in ("offline", "disabled"):
        return os.environ["WANDB_MODE"]
    return "online" if logged_in() else "offline"


class Tracker:
    """One W&B run. metrics.csv is the record, so a failure here only gives a warning."""

    def __init__(self, settings: Settings, run_id: str, resumed: bool) -> None:
        self.mode = choose_mode(settings.wandb.mode)
        self.url: str | None = None
        self._run: Any = None
        if self.mode == "online":
            with self._tolerating("logging offline instead"):
                self._start(settings, run_id, resumed)
            self.mode = "online" if self._run else "offline"
        if self.mode == "offline":
            with self._tolerating("training goes on without it"):
                self._start(settings, run_id, resumed)

    def log(self, row: Mapping[str, Any], number: int) -> None:
        if self._run:
            with self._tolerating("training goes on without it"):
                values = {key: value for key, value in row.items() if value is not None}
                self._run.log(values, step=number, commit=True)

    def finish(self, summary: Mapping[str, Any] | None) -> None:
        """End the run: otherwise the next job of a sweep would log into it."""
        if self._run:
            with self._tolerating("the results are in the run's folder"):
                self._run.summary.update(dict(summary or {}))
                self._run.finish(exit_code=0 if summary else 1)
        self._run = None

    def _start(self, settings: Settings, run_id: str, resumed: bool) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        options, online = settings.wandb, self.mode == "online"
        names = (settings.name_of("dataset"), settings.name_of("optimizer"), f"seed{settings.seed}")
        self._run = wandb.init(
            mode="online" if online else "offline",
            id=run_id,
            resume="allow" if online and resumed else None,
            dir=settings.folder,
            project=options.project,
            entity=options.entity,
            group=options.group,
            name=options.name or "-".join(names),
            tags=options.tags,
            config=settings.config,
            allow_val_change=True,
            reinit="create_new",
            # The system monitor would query a cloud metadata address, even offline.
            settings=wandb.Settings(
                x_disable_stats=True,
                x_disable_meta=True,
                x_disable_machine_info=True,
                x_save_requirements=False,
                disable_git=True,
                console="off",
                silent=True,
                init_timeout=30,
            ),
        )
        self._run.define_metric("grad_evals")
        self._run.define_metric("*", step_metric="grad_evals")
        self.url = self._run.url if online else None

    @contextmanager
    def _tolerating(self, consequence: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            print(f"Warning: W&B failed ({first_line(error)}); {consequence}.", file=sys.stderr)
            self._run = None
