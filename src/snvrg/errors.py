"""The errors that the command line shows without a traceback, and its warnings."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from snvrg.masking import masked

_LIBRARIES = {"snvrg", "torch", "hydra", "pytorch_lightning", "lightning", "contextlib"}
_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


class UserError(Exception):
    """A setting or a file is wrong. The message names it, and the way out."""

    def __str__(self) -> str:
        return masked(super().__str__())


class Damaged(UserError):
    """A file that snvrg wrote is no longer as it was written."""


class UnsupportedVersion(UserError):
    """A library lacks a private name that we use."""

    def __str__(self) -> str:
        package, name = self.args
        return (
            f"The installed {package} has no {name}, which snvrg relies on. Upgrade snvrg, or "
            f"install the version of {package} that its docker/cuda.txt pins."
        )


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = masked(str(error)).strip().splitlines()
    return lines[0][:300].rstrip(". ") if lines else type(error).__name__


def describe_error(error: BaseException) -> str:
    """An error of the user's own code, with its kind and its place, in place of a traceback."""
    kind, text = type(error).__name__, first_line(error)
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            place = f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return (kind if text == kind else f"{kind}: {text}") + place


def warn(message: str) -> None:
    """The one channel for what a run or a sweep has to tell. Nothing is said twice in one."""
    message = masked(message)
    is_shown = all(shows and message not in heard for heard, shows in _listeners.get())
    for heard, _ in _listeners.get():
        if message not in heard:
            heard.append(message)
    if is_shown:
        print(f"Warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def listening(shows: bool = True) -> Iterator[list[str]]:
    """Gives the list of the warnings within it. Unless it `shows` them, the terminal gets none."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), (heard, shows)))
    try:
        yield heard
    finally:
        _listeners.reset(token)


@contextmanager
def blamed_on(failure: str) -> Iterator[None]:
    """Make an error in the user's own code theirs, without a traceback."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"{failure}: {first_line(error.__cause__ or error)}.") from error
