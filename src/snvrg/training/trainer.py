"""Sets up Lightning's Trainer for one run, and runs it."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import environments
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from torch.backends import cudnn

from snvrg.batches.pipeline import dtype_of
from snvrg.batches.readers import Workers
from snvrg.compat import eagerly, switched_off, tensor_float_32
from snvrg.data.dataset import Dataset
from snvrg.errors import UserError, warn
from snvrg.optim.isolation import rewinding_randomness
from snvrg.runs.checkpoint import Checkpoint
from snvrg.runs.folder import RunFolder
from snvrg.training.build import build_parts, spare_parts, uses_parallel_gradients
from snvrg.training.callbacks import user_callbacks
from snvrg.training.callbacks.driver import Driver
from snvrg.training.callbacks.terminal import Events, ProgressBar
from snvrg.training.checks.hooks import hooks_without_effect
from snvrg.training.data_module import TrainingData
from snvrg.training.launch import cluster
from snvrg.training.launch.hardware import choose_accelerator, choose_devices, take_device
from snvrg.training.launch.signals import StopSignals, raising_interrupts
from snvrg.training.loop import TrainingModule
from snvrg.training.methods.base import BaseMethod
from snvrg.training.outcome import Outcome
from snvrg.training.recording.recorder import Recorder
from snvrg.training.recording.tracking import Tracker
from snvrg.training.settings import Settings, TrainerOptions, WandbOptions

_APPLIED_BY_THE_MODULE = {
    *("precision", "tf32", "gradient_clip_val", "gradient_clip_algorithm", "max_steps", "max_time"),
    *("enable_progress_bar", "callbacks", "logger"),
}
"""Lightning would refuse these under manual optimization, or apply them to many steps at once."""


class RunBuilder:
    """Creating it checks the model and the hardware, and writes nothing."""

    def __init__(
        self,
        settings: Settings,
        method: BaseMethod,
        data: Dataset,
        saved: Checkpoint | None,
        slot: int,
    ) -> None:
        self._settings, self._saved = settings, saved
        smallest = method.smallest_batch(data.size) // cluster.world_size()
        dtype = dtype_of(data.describe(), settings.trainer.precision)
        self.accelerator = choose_accelerator(settings.trainer, dtype)
        self._devices = choose_devices(settings.trainer, self.accelerator, slot)
        device = take_device(self.accelerator, self._devices)
        batch_size = method.only_batch(data.size)
        with _arithmetic(settings.trainer):
            parts = self._parts = build_parts(
                settings, data, smallest, method.reported_decay(), saved, device, batch_size
            )
        self.description = parts.pipeline.description
        self.measured, self.default_metric = parts.measured, parts.default_metric
        self._callbacks = user_callbacks.callbacks(
            settings.trainer.callbacks, settings.folder, self.measured, saved
        )
        self._loggers = user_callbacks.loggers(settings.trainer.logger, settings.folder)
        self._avoids_onednn = self.accelerator == "cpu" and parts.hazards.narrow_convolution
        threads = settings.threads or torch.get_num_threads()
        parallel = (
            not (method.is_a_solver or method.differentiates_gradients)
            and not any(map(user_callbacks.freezes_layers, self._callbacks))
            and uses_parallel_gradients(settings, parts)
        )
        observed = any(map(user_callbacks.observes_batches, self._callbacks))
        # Ranks agree on the time only between batches, and the step size may follow from it.
        is_timed_together = settings.unit == "seconds" and cluster.world_size() > 1
        self._packs = not (observed or settings.trainer.profiler or is_timed_together)
        self._module = TrainingModule(
            settings, method, parts, Workers(threads) if parallel else None
        )
        self._examine(method)
        self._warn_of_the_model()
        self._operator_threads, self.depends_on_threads = 1 if parallel else threads, not parallel
        if saved and not parallel and self.accelerator == "cpu":
            self._operator_threads = saved["operator_threads"]
            if settings.threads not in (None, self._operator_threads):
                raise UserError(
                    f"threads={settings.threads} would change this run's rounding. Keep "
                    f"threads={self._operator_threads}."
                )

    def rehearse(self) -> None:
        """Refuse an optimizer that cannot take a step."""
        self._module.rehearse()

    def _examine(self, method: BaseMethod) -> None:
        settings, setup = self._settings, self._module.optimizer_setup()
        if method.differentiates_gradients and cluster.world_size() > 1:
            raise UserError(
                "optimizer.create_graph=true needs the whole gradient's graph in one process. "
                "Leave trainer.devices at 1."
            )
        if not (method.is_ours or method.is_a_solver):
            setup = replace(setup, model=spare_parts(settings, self._parts).model)
        decays = not settings.decay.is_constant
        with rewinding_randomness(self._parts.model.parameters()):
            lines = method.examine(setup, decays).splitlines()
            settings.decay.examine(partial(method.optimizer, setup))
        own, size = self._parts.pipeline.own_loss, self._parts.pipeline.fixed_batch
        if own:
            lines.append(f"The loss is what the model's {own.method} returns.")
        if size:
            lines.append(f"The loss depends on the batch, and is measured in batches of {size:,}.")
        self.note = "\n".join(lines)

    def _warn_of_the_model(self) -> None:
        title = f"model={self._settings.name_of('model')}"
        if self._avoids_onednn:
            warn(
                f"{title} has a strided, channels-last 1×1 convolution of fewer than 16 channels, "
                "whose gradient corrupts memory in oneDNN. This run does without oneDNN, which is "
                "slower. To keep it, use the usual layout, or slice the input instead of striding."
            )
        description, own = self._parts.pipeline.description, self._parts.pipeline.own_loss
        hooks = hooks_without_effect(self._parts.model) if own else []
        if own and hooks:
            warn(f"a run calls only the {own.method} of {title}, and not its {', '.join(hooks)}.")
        if description.classes and not description.predicts_targets:
            warn(
                f"{title} predicts no score for each of the {description.classes} classes, so only "
                "its loss is measured, and no error rate."
            )

    def run(
        self,
        folder: RunFolder | None,
        fingerprint: str,
        wandb: WandbOptions,
        heard: list[str],
        in_a_sweep: bool,
    ) -> Outcome:
        """`heard` gathers the run's warnings, for its summary."""
        module, signals = self._module, StopSignals()
        with ExitStack() as stack:
            stack.enter_context(_quiet_lightning())
            stack.callback(signals.release)
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(self._operator_threads)
            stack.enter_context(_arithmetic(self._settings.trainer))
            if self._avoids_onednn:
                stack.enter_context(switched_off(torch.backends.mkldnn))
            if module.workers:
                stack.callback(module.workers.close)
                if self._parts.pipeline.intercepts:  # each thread would switch it on and off
                    stack.enter_context(eagerly())

            # A resume has to find the same W&B run, whatever the environment says by then.
            self._settings.config["wandb"] |= wandb.model_dump(exclude={"mode", "timeout"})
            tracker = Tracker(self._settings, wandb, signals)
            stack.callback(tracker.finish, {})  # if an error keeps the recorder from it
            threads = self._operator_threads
            recorder = Recorder(module, folder, tracker, fingerprint, threads, heard, in_a_sweep)
            driver = Driver(module, recorder, signals, self._saved)
            shows = folder and not self._settings.quiet
            callbacks = [*self._callbacks, *(self._displays(module) if shows else ()), driver]
            trainer = self._trainer(callbacks, [*self._loggers, tracker])
            with raising_interrupts(trainer):
                trainer.fit(module, TrainingData(module, self._packs))
        signals.pass_on()
        return Outcome(driver.summary, signals.received, tracker.advice)

    @property
    def _has_lightnings_bar(self) -> bool:
        return any(isinstance(each, pl.callbacks.ProgressBar) for each in self._callbacks)

    def _displays(self, module: TrainingModule) -> Iterator[pl.Callback]:
        if self._settings.trainer.enable_progress_bar and not self._has_lightnings_bar:
            yield ProgressBar(module)
        yield Events()

    def _trainer(self, callbacks: list[Any], loggers: list[Any]) -> pl.Trainer:
        arguments = self._settings.trainer.model_dump(exclude=_APPLIED_BY_THE_MODULE)
        arguments |= {"accelerator": self.accelerator, "devices": self._devices}
        environment: Any = environments.LightningEnvironment()
        if cluster.world_size() > 1:
            if cluster.by_srun():
                environment = environments.SLURMEnvironment(auto_requeue=False)
            else:
                environment = environments.TorchElasticEnvironment()
        arguments["strategy"] = "ddp" if cluster.world_size() > 1 else "auto"
        return pl.Trainer(
            **arguments,
            plugins=[environment],
            callbacks=callbacks,
            default_root_dir=self._settings.folder,
            max_epochs=-1,
            logger=loggers,
            enable_progress_bar=self._has_lightnings_bar,
            # The driver switches validation on whenever a row is due.
            val_check_interval=1,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            inference_mode=False,  # a row may take a gradient
        )


@contextmanager
def _arithmetic(options: TrainerOptions) -> Iterator[None]:
    """How a GPU rounds follows from the run's settings, and not from the caller's."""
    before, cudnn.deterministic = cudnn.deterministic, not options.benchmark
    try:
        with tensor_float_32(options.tf32):
            yield
    finally:
        cudnn.deterministic = before


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence start-up chatter, advice about data loaders, and Lightning's own deprecations."""
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    for name in (
        "pytorch_lightning.utilities.rank_zero",
        "pytorch_lightning.accelerators",
        "lightning_fabric",
        "lightning.pytorch.utilities.rank_zero",  # both packages log here, if this came last
        "lightning.fabric",
    ):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        for category in (DeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module="pytorch_lightning")
        for message in (".*LeafSpec", ".*no pre-optimization state", "Checkpoint directory"):
            warnings.filterwarnings("ignore", message=message)
        yield
