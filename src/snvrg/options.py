"""The base of every group of settings, and the kinds of number that they share."""

from enum import Enum, auto
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

Count = Annotated[int, Field(strict=True, gt=0)]
Whole = Annotated[int, Field(strict=True, ge=0)]
Positive = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
Proportion = Annotated[float, Field(strict=True, ge=0, lt=1)]
UserPath = Annotated[Path, AfterValidator(Path.expanduser)]


class Role(Enum):
    """Annotates a setting. One without a role decides the iterates: see `training/identity.py`."""

    RESUMABLE = auto()  # where the run ends, or on what device. A resume may change it.
    PATH = auto()  # where the data is. Its fingerprint stands in for it.
    RECORD = auto()  # where and how the run is recorded, and not what it computes


class Options(BaseModel):
    """Validated, immutable settings. Building them imports nothing heavy."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True
    )


def spelled_precision(value: Any) -> Any:
    """Lightning's full name for a precision that it also knows by a short one."""
    return {"32": "32-true", "64": "64-true", "bf16": "bf16-mixed"}.get(str(value), value)
