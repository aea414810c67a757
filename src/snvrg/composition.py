"""Hydra's side: where the config files are, and a composed config as plain values."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import snvrg
from snvrg.arithmetic import calculate
from snvrg.components import COMPONENTS, Config
from snvrg.errors import UserError, first_line
from snvrg.training.budget import UNITS

OmegaConf.register_new_resolver("calc", calculate, replace=True)


def conf_dir() -> Path:
    """A wheel carries `conf/` inside the package; a checkout has it at the top."""
    package = Path(snvrg.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def resolve(cfg: DictConfig, base: Path = Path()) -> Config:
    """Plain values, with the default budget applied and the paths made absolute from `base`."""
    try:
        if ours := str(cfg.dataset.get("_target_")).startswith("snvrg."):
            _check_dim(cfg.dataset.get("dim", 1))
        config = _plain(cfg)
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {first_line(error)}. Give it a value.") from error
    default = config.pop("default_budget")
    if all(config.get(unit) is None for unit in UNITS):
        config[default[0]] = default[1]
    for group in COMPONENTS:
        if not isinstance(config.get(group), dict) or "_target_" not in config[group]:
            raise UserError(f"{group} needs a _target_. Choose one with {group}=.")
        config[group].setdefault("name", str(config[group]["_target_"]).rpartition(".")[2])
    dataset = config["dataset"]
    for section, key in (
        (config, "data_dir"),
        (config, "output_dir"),
        (config, "resume"),
        (dataset, "path"),
        (dataset, "test_path"),
    ):
        if isinstance(section.get(key), str):
            path = (base / Path(section[key]).expanduser()).absolute()
            if section is config or ours or path.exists():  # a user's `path` may be a name
                section[key] = str(path)
    return config


def _check_dim(dim: object) -> None:
    """Defaults are computed from it, so it cannot wait for its turn."""
    if type(dim) is not int or dim < 1:
        raise UserError(f"dataset.dim={dim} is not valid. Expected: a whole number above 0.")


def _plain(node: DictConfig) -> Config:
    container: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    return container
