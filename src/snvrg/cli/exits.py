"""How a command ends: a short message instead of a traceback, and a meaningful status."""

import difflib
import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from snvrg.errors import UserError, first_line

FAILED, REFUSED, DIVERGED = 1, 2, 3


def by_signal(number: int | None) -> int:
    """The status with which a shell reports a signal."""
    return 128 + number if number else FAILED


@contextmanager
def short_errors() -> Iterator[None]:
    # A container's first process ignores SIGTERM unless it has a handler, also while it loads.
    previous = signal.signal(signal.SIGTERM, _terminate)
    for name in ("matplotlib", "fontTools"):  # they warn of their caches and of fallback fonts
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        yield
    except (UserError, HydraException, OmegaConfBaseException, YAMLError) as error:
        print(f"Error: {_explain(error)}", file=sys.stderr)
        sys.exit(REFUSED)
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(by_signal(interrupt.args[0] if interrupt.args else signal.SIGINT))
    finally:
        signal.signal(signal.SIGTERM, previous)


def _terminate(number: int, _: object) -> None:
    raise KeyboardInterrupt(number)


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, UserError):
        return text
    if isinstance(error, YAMLError):
        return f"A config file is not valid YAML: {' '.join(text.split())}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return f"{group}={choice} is not a choice. There are: {', '.join(error.options)}."
    if unknown := re.match(r"Could not override '(.+?)'\.", text):
        from snvrg.training.settings import Settings

        close = difflib.get_close_matches(unknown[1], [*Settings.model_fields, "resume"], n=1)
        guess = close[0] if close else None
        if unknown[1] in ("lr", "batch_size"):
            guess = f"optimizer.{unknown[1]}"
        advice = f"Did you mean {guess}?" if guess else "`--help` lists them."
        return f"{unknown[1]} is not a setting. {advice}"
    if ambiguous := re.match(r"Ambiguous value for argument '\+*(.+)'", text):
        return (
            f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list "
            "as [a,b]."
        )
    override = getattr(error, "override", None)
    if override:
        return (
            f"{override.lstrip('+')} cannot be parsed ({first_line(error)}). Write key=value, "
            "and quote odd characters."
        )
    cause = f" ({first_line(error.__cause__)})" if error.__cause__ else ""
    return f"{first_line(error)}{cause}."
