"""A run's model as a LightningModule, which Lightning can load from any of its checkpoints."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from snvrg import environment
from snvrg.batches.pipeline import Batch, Pipeline, size_of
from snvrg.components import Config
from snvrg.data.description import Description
from snvrg.errors import UserError
from snvrg.lightning.standalone import NestedModule
from snvrg.runs import checkpoint as checkpoints
from snvrg.runs.migrations import FORMAT_VERSION, migrated, with_format
from snvrg.runs.model import build
from snvrg.runs.trust import check_own

_STREAM = Path("<stream>")
"""Stands for an open file, whose frozen weights are looked for from the working directory."""


class RunModule(NestedModule):
    """`RunModule.load_from_checkpoint(path)` gives the trained network as `model`.

    Calling it calls that network, on inputs that are already standardised. For raw samples, use
    `snvrg.load_run`. Add `trust=True` if the run's model or loss is not snvrg's own.

    Examples:
        After `python train.py output_dir=outputs/first`:

        >>> module = RunModule.load_from_checkpoint("outputs/first/checkpoints/last.ckpt")
        >>> type(module.model).__name__
        'MLP'
    """

    def __init__(
        self,
        config: Config | None = None,
        description: dict[str, Any] | None = None,
        built: tuple[nn.Module, Pipeline] | None = None,
        trust: bool = False,
        loaded_from: Path = _STREAM,
    ) -> None:
        super().__init__()
        self._loaded_from = loaded_from
        if config is None or description is None:
            raise UserError("This checkpoint is of format 1. Open its run with snvrg.load_run.")
        if built is None:
            config = environment.in_use(migrated(config))
            environment.check(config, lambda key: key.startswith(("model.", "loss.", "augment.")))
            for group in () if trust else ("model", "loss"):
                check_own(config, group, "load_from_checkpoint(..., trust=True)")
            built = build(config, Description(**description))
        self.config, self.description = config, description
        self.model, self.pipeline = built

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust: bool = False, **kwargs: Any
    ) -> "RunModule":
        """As Lightning's. Without `trust`, it calls only snvrg's own parts."""
        is_a_path = isinstance(checkpoint_path, str | Path)
        path = Path(checkpoint_path) if is_a_path else _STREAM
        if not trust:
            if is_a_path and path.is_file():
                checkpoints.read(path)  # an older Lightning unpickles anything
            kwargs |= {"weights_only": True, "_instantiator": None}
        # These replace the checkpoint's own arguments, so it cannot vouch for itself.
        kwargs |= {"trust": trust, "built": None, "loaded_from": path}
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def forward(self, inputs: Any) -> Any:
        return self.pipeline.outputs(self.model, inputs)

    def loss(self, batch: Batch) -> Tensor:
        return self.pipeline.training_loss(self.model, batch, size_of(batch))

    def identity(self) -> dict[str, Any]:
        """What a checkpoint needs besides the weights, for Lightning and for `load_run` alike."""
        config = with_format(environment.stored(self.config))
        arguments = {"config": config, "description": self.description}
        return {"format_version": FORMAT_VERSION, **arguments, "hyper_parameters": arguments}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Every checkpoint of a run has the weights under the network's own names."""
        weights = checkpoint["state_dict"].items()
        checkpoint["state_dict"] = {name.removeprefix("model."): value for name, value in weights}
        checkpoint.update(self.identity())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.fetch_references(checkpoint, self._loaded_from)
        weights = checkpoint["state_dict"].items()
        checkpoint["state_dict"] = {f"model.{name}": value for name, value in weights}
