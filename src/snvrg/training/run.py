"""One run from start to end. Whatever can be refused without torch is refused before its import."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from snvrg.data.dataset import Dataset, Generated
from snvrg.data.record import in_words, record_of
from snvrg.errors import UserError, first_line
from snvrg.runs.folder import RunFolder
from snvrg.training.methods.base import Method
from snvrg.training.outcome import Outcome
from snvrg.training.processes import cluster
from snvrg.training.recording import wandb_client
from snvrg.training.settings import Settings

if TYPE_CHECKING:
    from snvrg.runs.checkpoint import Checkpoint
    from snvrg.training.fit import Fit


def run(
    settings: Settings,
    resume: Path | None,
    saved: "Checkpoint | None",
    slot: int,
    ready: Callable[[], None],
) -> Outcome:
    """Train. To go on with the run in the folder `resume`, pass its checkpoint if it has one.

    `ready` is called once nothing is left to refuse.
    """
    folder = RunFolder(settings.folder) if cluster.rank() == 0 else None
    in_place = resume is not None and resume.resolve() == settings.folder.resolve()

    def refuse_to_overwrite() -> None:
        if folder and folder.holds_a_run and not in_place:
            raise UserError(
                f"output_dir={folder.path} already holds a run. Continue it with resume=, or "
                "choose another output_dir."
            )

    refuse_to_overwrite()
    data, speaks = load_data(settings), folder and not settings.quiet
    for line in about_data(data) if speaks else ():  # before any refusal that a wrong guess causes
        print(line, file=sys.stderr if line.startswith("Warning") else sys.stdout, flush=True)
    method, words = plan(settings, data)
    fingerprint = data.fingerprint()
    if saved and saved["data_fingerprint"] != fingerprint:
        _check_samples(settings, data, saved["data_fingerprint"], resume)
    fit = prepare(settings, method, data, saved, slot)
    with ExitStack() as stack:
        wandb = settings.wandb
        if folder:
            wandb = stack.enter_context(wandb_client.session(wandb))
            stack.enter_context(folder.locked())
        refuse_to_overwrite()  # another process may have been quicker
        ready()
        if speaks:
            samples = f"{data.size:,} samples" if data.size else "a stream"
            optimizer, model, dataset = map(settings.name_of, ("optimizer", "model", "dataset"))
            start = f"Resuming at step {saved['global_step']:,}:" if saved else "Training"
            print(
                f"{start} {model} on {dataset} ({samples}) with {optimizer}, on {fit.accelerator}."
            )
            print(f"{words}\n{fit.note}".strip(), flush=True)
            for warning in fit.warnings():
                print(f"Warning: {warning}", file=sys.stderr)
        return fit.run(folder, fingerprint, wandb)


def _check_samples(settings: Settings, data: Dataset, stored: str, resume: Path | None) -> None:
    title = f"dataset={settings.name_of('dataset')}"
    if (same := data.has_fingerprint(stored)) is None:
        print(
            f"Warning: {title} is generated from the run's own settings, but not bit for bit as "
            "when it began. Another processor or NumPy rounds differently, and the fingerprint "
            "that this run stored cannot tell whether that is all.",
            file=sys.stderr,
        )
    elif not same:
        advice = "Point data_dir or dataset.path to the original data."
        if isinstance(data, Generated):
            advice = "This NumPy draws other random numbers. Install the one in its summary.json."
        raise UserError(
            f"{title} now has other samples than when the run in {resume} began. {advice}"
        )


def load_data(settings: Settings) -> Dataset:
    try:
        return settings.dataset.load(settings.data_dir, settings.seed)
    except MemoryError as error:
        raise UserError(
            f"dataset={settings.name_of('dataset')} does not fit into the memory that this process "
            f"may use ({first_line(error)}). Use less of it, or a dataset of your own."
        ) from None


def about_data(data: Dataset) -> list[str]:
    read = in_words(record_of(data, data.describe()), data.class_names)
    return [read, *(f"Warning: {doubt}" for doubt in data.doubts)]


def plan(settings: Settings, data: Dataset) -> tuple[Method, str]:
    """The method for this data, and what it will do, in words."""
    units = {settings.unit, getattr(settings.decay, "unit", None)}
    if data.size is None and units & {"epochs", "passes"}:
        raise UserError(
            "A stream has no epochs or passes. Give the budget as grad_evals= or seconds=, with "
            "decay=none or decay=cosine."
        )
    method, note = settings.optimizer.method(data.size)
    words = f"{method.plan(data.size)}\n{note}".strip()
    method.sampler(data.size, settings.seed)
    if settings.trainer.precision == "bf16-mixed" and getattr(method, "search", None) == "neon2":
        raise UserError(
            "trainer.precision=bf16-mixed rounds away the differences that Neon2 measures. "
            "Use optimizer.search=oja."
        )
    return method, words


def prepare(
    settings: Settings, method: Method, data: Dataset, saved: "Checkpoint | None", slot: int
) -> "Fit":
    with _importing():
        from snvrg.training.fit import Fit

        if settings.wandb.mode != "disabled":
            wandb_client.preload()
    return Fit(settings, method, data, saved, slot)


@contextmanager
def _importing() -> Iterator[None]:
    """Lightning's import makes many objects that all stay. Collections would only scan them."""
    if "pytorch_lightning" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
