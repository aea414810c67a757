"""How Hydra finds and reads YAML files: a user's before ours, and as editors save them."""

import io
import posixpath
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf
from yaml import YAMLError

from snvrg.encoding import decode
from snvrg.errors import UserError, first_line

SHIPPED = ".shipped"
"""After a file's name, it asks for ours even if the user has a file of that name."""


@contextmanager
def our_file_source() -> Iterator[None]:
    """For one command: its folders must not hide our files from whatever composes next."""
    types = SourcesRegistry.instance().types
    hydras = types.get("file", file_config_source.FileConfigSource)
    types["file"] = FileConfigSource
    FileConfigSource.folders, FileConfigSource.told = {}, set()
    try:
        yield
    finally:
        SourcesRegistry.instance().types["file"] = hydras


class FileConfigSource(file_config_source.FileConfigSource):
    """It has the name of Hydra's own, or the registry would refuse to stand it in for that."""

    folders: dict[str, str] = {}  # noqa: RUF012 (the provider of each, in this command)
    told: ClassVar[set[Path] | None] = None  # hidden files; `None` in a launcher's processes

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self.folders = self.folders  # so that it goes along to a launcher's processes
        self.folders[self.path] = provider

    def is_config(self, config_path: str) -> bool:
        name = config_path.removesuffix(".yaml")
        if self.provider != "main":
            return super().is_config(name)
        if name.endswith(SHIPPED):
            return super().is_config(name.removesuffix(SHIPPED))
        return super().is_config(name) and not self._gives_way(name)

    def _gives_way(self, name: str) -> bool:
        """To a user's file of its name. Our tuned settings are only for our own two parts."""
        names = [name]
        if tuned := re.fullmatch(r"tuned/(\w+)/(\w+?)(_none)?", name):
            names += [f"dataset/{tuned[1]}", f"optimizer/{tuned[2]}"]
        theirs = [folder for folder, provider in self.folders.items() if provider != "main"]
        found = (Path(folder, f"{each}.yaml").is_file() for folder in theirs for each in names)
        return "/" in name and any(found)

    def load_config(self, config_path: str) -> ConfigResult:
        name = config_path.removesuffix(".yaml")
        path = Path(self.path, f"{name.removesuffix(SHIPPED)}.yaml")
        if not path.is_file():
            return super().load_config(config_path)  # which raises what Hydra expects
        if not name.endswith(SHIPPED):
            self._tell_of_hidden_files(path)
        try:
            text = decode(path, path.read_bytes())
            config = OmegaConf.load(io.StringIO(text))
            # Hydra looks for `# @package` only above any other line.
            lines = (re.sub(r"^(---|%YAML.*)", "", line) for line in text.splitlines())
            kept = (line for line in lines if not re.match(r"\s*#(?!\s*@package\b)", line))
            header = self._get_header_dict("\n".join(kept))
        except YAMLError as error:
            reason = " ".join(str(error).replace('in "<file>",', "at").split())
            raise UserError(f"{path} is not valid YAML: {reason}") from error
        except (OSError, ValueError) as error:
            raise UserError(f"{path} cannot be read as settings ({first_line(error)}).") from error
        if isinstance(config, DictConfig) and isinstance(config.get("defaults"), ListConfig):
            self._extend_ours(name, config.defaults)
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _extend_ours(self, name: str, defaults: ListConfig) -> None:
        """Our files extend only ours. So does a user's `adam.yaml` that lists `adam`."""
        for index, entry in enumerate(OmegaConf.to_container(defaults) or ()):
            if not isinstance(entry, str):  # a group's choice
                continue
            base, at, package = entry.partition("@")
            full = posixpath.join(posixpath.dirname(name), base).lstrip("/")
            if full == name or (self.provider == "main" and self._gives_way(full)):
                defaults[index] = f"{base}{SHIPPED}{at}{package}"

    def _tell_of_hidden_files(self, used: Path) -> None:
        """Choices of the same name in other folders, of which Hydra says nothing."""
        name = used.relative_to(self.path)
        if self.told is None or len(name.parts) < 2 or name.parts[0] == "hydra":
            return
        for folder, provider in self.folders.items():
            hidden = Path(folder, name).absolute()
            if hidden in self.told or not hidden.is_file() or hidden.samefile(used):
                continue
            if provider == "main":
                self.told.add(hidden)
                note = f"Note: {used} is used in place of snvrg's own {name.as_posix()}."
                print(note, file=sys.stderr)
            elif hidden.read_bytes() != used.read_bytes():
                raise UserError(
                    f"{hidden} would be ignored, because {used} has its name. Rename or remove "
                    "one of them."
                )
