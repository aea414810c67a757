"""Checksums of the code that a `_target_` runs, and the versions of what every run uses."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

import snvrg
from snvrg.components import Target, without_partial

_DISTRIBUTIONS = {
    "torch": "torch",
    "torchvision": "torchvision",
    "pytorch_lightning": "pytorch-lightning",
    "lightning_fabric": "pytorch-lightning",
    "lightning": "lightning",
    "numpy": "numpy",
    "scipy": "scipy",
    "numba": "numba",
}
"""By their modules, the packages that snvrg computes with. Their versions stand for their code."""
_STACK = {"snvrg", *_DISTRIBUTIONS}


@dataclass(frozen=True)
class Sources:
    """Checksums by the names of modules.

    Attributes:
        own: the installed packages that define a target, and the other files that it leads to.
        imported: the installed packages that those files only import.
    """

    own: dict[str, str] = field(default_factory=dict)
    imported: dict[str, str] = field(default_factory=dict)


@cache
def stack_versions() -> dict[str, str]:
    """snvrg's includes a checksum, since a checkout's source changes under one number."""
    found = {
        "snvrg": f"{snvrg.__version__}+{_of_folders(list(snvrg.__path__))[:8]}",
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
    }
    versions = {name: _version(name) for name in _DISTRIBUTIONS.values()}
    return found | {name: version for name, version in versions.items() if version}


@cache
def sources_of(path: str) -> Sources:
    """Those of a `_target_`, as this process first saw them: it does not import them again."""
    found = Sources()
    if path.partition(".")[0] in _STACK:
        return found
    target = without_partial(Target("the run", {"_target_": path}).callable)
    classes = getattr(target, "__mro__", [target])
    defining = [path, *(str(getattr(each, "__module__", None)) for each in classes)]
    pending, packages = list(defining), {name.partition(".")[0] for name in defining}
    while pending:
        for spec in _specs(pending.pop()):
            file = Path(str(spec.origin))
            if not file.is_file():  # a namespace package
                continue
            if _is_in_a_library(file):
                place = found.own if spec.name.partition(".")[0] in packages else found.imported
                folders = tuple(spec.submodule_search_locations or ())
                place[spec.name] = _of_package(spec.name, file, folders)
                break
            if spec.name not in found.own:
                found.own[spec.name], imports = _of_file(file, spec.parent)
                pending += imports
    return found


def is_installed(module: str) -> bool:
    """Whether this module, which has been imported, is a library's and not the user's own."""
    package = module.partition(".")[0]
    if package in _STACK or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and _is_in_a_library(Path(file or ""))


def _is_in_a_library(file: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def forget_sources() -> None:
    for function in (sources_of, _of_file, _of_package):
        function.cache_clear()


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution) or ""
    except metadata.PackageNotFoundError:
        return ""


def _read(file: Path) -> bytes:
    return file.read_bytes().replace(b"\r\n", b"\n")


def _of_folders(folders: list[str]) -> str:
    files = (file for folder in folders for file in Path(folder).rglob("*.py") if file.is_file())
    return _hash(*map(_read, sorted(files, key=Path.as_posix)))


@cache
def _of_package(name: str, file: Path, folders: tuple[str, ...]) -> str:
    """All of its modules. Its version stands for those that are compiled."""
    return _hash(_read(file), _of_folders(list(folders)).encode(), _version(name).encode())


@cache
def _of_file(file: Path, package: str | None) -> tuple[str, list[str]]:
    """Its checksum and its imports, apart from comments, layout, docstrings and a main block."""
    code = _read(file)
    try:
        tree = ast.parse(code)
    except (SyntaxError, ValueError):  # an extension module
        return _hash(code), []
    tree.body = [each for each in tree.body if not _is_main_block(each)]
    return _hash(repr(_plain(tree)).encode()), list(_imports(tree, package))


def _is_main_block(node: ast.stmt) -> bool:
    if not isinstance(node, ast.If) or node.orelse:
        return False
    return ast.unparse(node.test) == "__name__ == '__main__'"


def _plain(node: Any) -> Any:
    """As `ast.dump`, but without docstrings, or the empty fields that a later Python adds."""
    if isinstance(node, list):
        return [_plain(each) for each in node if not _is_docstring(each)]
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _plain(value) for name, value in ast.iter_fields(node)}
    return type(node).__name__, {k: v for k, v in fields.items() if v is not None and v != []}


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _specs(name: str) -> Iterator[ModuleSpec]:
    """Of each module along a dotted name, without importing any."""
    first, *rest = name.split(".")
    if first in _STACK or first in sys.stdlib_module_names:
        return
    try:
        spec = find_spec(first)
    except (ImportError, ValueError):
        return
    while spec is not None:
        yield spec
        places = spec.submodule_search_locations
        if not rest or not places:
            return
        with suppress(KeyError):  # a namespace package whose parent is not loaded
            spec = PathFinder.find_spec(f"{spec.name}.{rest.pop(0)}", list(places))


def _imports(tree: ast.Module, package: str | None) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)
