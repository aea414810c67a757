"""What a program's object is, as a checksum: its values, its code, and all that the code reads.

A name says too little, since every `lambda` has the same. A file says too much, since it also has
the call that names the optimizers and the seeds. Comments, line numbers and paths do not count.
"""

import ast
import dis
import hashlib
import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from snvrg.errors import UserError
from snvrg.training.sources import is_installed, sources_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def digest_of(*values: Any) -> str:
    return _Walk().digest(values)[:16]


class _Walk:
    """It visits each object once, and refers to one that it meets again by its number."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._alive: list[Any] = []  # or a later object could get the same id

    def digest(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if not isinstance(value, tuple):  # whether equal tuples are one is up to the compiler
            if id(value) in self._numbers:
                return f"#{self._numbers[id(value)]}"
            self._numbers[id(value)] = len(self._numbers)
            self._alive.append(value)
        parts = ",".join(self.digest(part) for part in _parts(value))
        return hashlib.sha256(parts.encode()).hexdigest()


def _parts(value: Any) -> Iterable[Any]:
    """The values that make this one what it is."""
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(map(digest_of, value))
    if isinstance(value, torch.Tensor | np.ndarray):
        return _of_numbers(value)
    if isinstance(value, nn.Module):
        return _of_network(value)
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, CodeType):
        return _of_code(value)
    if isinstance(value, ModuleType):
        return value.__name__, _sources(value.__name__)
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    return _as_pickled(value)


def _as_pickled(value: Any) -> Iterable[Any]:
    """Of what cannot be pickled, such as a lock or an open file, only the type counts."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return [type(value)]
    if isinstance(reduced, str):
        return reduced, getattr(value, "__wrapped__", None)
    return [_without_hashes(list(part) if isinstance(part, Iterator) else part) for part in reduced]


def _without_hashes(state: Any) -> Any:
    """A `hash()` that an object keeps, as Hugging Face's configs do, is another in each process."""
    if type(state) is not dict:
        return state
    return {key: each for key, each in state.items() if not re.fullmatch("_.*hash", str(key))}


def _of_numbers(value: Any) -> Iterable[Any]:
    if nn.parameter.is_lazy(value):
        return ["lazy"]
    about = [str(value.dtype), tuple(value.shape), getattr(value, "requires_grad", None)]
    if isinstance(value, torch.Tensor):
        plain = value.detach().cpu()
        plain = plain.dequantize() if plain.is_quantized else plain.to_dense()
        value = plain.flatten().contiguous().view(torch.uint8).numpy()
    if value.dtype.hasobject:
        return [*about, value.tolist()]
    return [*about, hashlib.sha256(np.ascontiguousarray(value).view(np.uint8).data).hexdigest()]


def _of_network(network: nn.Module) -> Iterator[Any]:
    network = getattr(network, "_orig_mod", network)  # what `torch.compile` has wrapped
    yield type(network)
    if isinstance(network, torch.jit.ScriptModule):  # its content is not in Python
        yield str(network), getattr(network, "code", ""), list(network.state_dict().items())
        return
    for name, value in vars(network).items():
        is_hooks = "_hooks" in name and isinstance(value, Mapping)
        # Their keys count all the hooks that the process has made.
        yield name, list(value.values()) if is_hooks else value


def _of_class(kind: type) -> Iterator[Any]:
    yield kind.__name__
    if is_installed(kind.__module__):
        yield kind.__module__, _sources(kind.__module__)
        return
    yield kind.__bases__
    members = vars(kind)
    methods = [each for each in members.values() if isinstance(each, FunctionType)]
    written = {name for method in methods for name in _written_by(method)}
    for name, member in members.items():
        owners = [kind.__name__, "cls", "type(self)", "self.__class__"]
        if isinstance(member, list | dict | set):  # which its instances share
            owners.append("self")
        if any(f"{owner}.{name}" in written for owner in owners):
            continue
        if getattr(member, "hooked", None) is True:  # as `step` is, once an optimizer is built
            member = member.__wrapped__
            if inspect.unwrap(member) is inspect.unwrap(getattr(super(kind, kind), name)):
                continue
        if callable(member) or not name.startswith(("__", "_abc_")):
            yield name, member


def _of_function(function: FunctionType) -> Iterator[Any]:
    module, code = str(function.__globals__.get("__name__")), function.__code__
    if is_installed(module):
        yield module, code.co_name, _sources(module)
        # A decorator's, or else one that a library has built around the user's values.
        yield getattr(function, "__wrapped__", None) or _closure(function)
        return
    yield code, function.__defaults__, function.__kwdefaults__
    closure, written = _closure(function), _written_by(function)
    steps = list(_instructions(code))
    for number, step in enumerate(steps):
        name = step.argval
        if step.opname == "IMPORT_NAME":
            yield _sources(name)
        elif step.opname == "LOAD_GLOBAL" or (step.opname == "LOAD_DEREF" and name in closure):
            whole = closure[name] if name in closure else function.__globals__.get(name)
            path, value = _what_is_read(name, whole, steps[number + 1 : number + 3])
            if written.isdisjoint([name, path]):
                yield value


def _what_is_read(name: str, whole: Any, following: list[dis.Instruction]) -> tuple[str, Any]:
    """Of `args.lr` or `config["lr"]` only that entry, since others may be about the comparison."""
    match [(step.opname, step.argval) for step in following]:
        case [("LOAD_ATTR" | "LOAD_METHOD" | "STORE_ATTR", key), *_] | [
            ("COPY" | "DUP_TOP", _),
            ("LOAD_ATTR", key),
        ] if not isinstance(whole, type):
            is_library = isinstance(whole, ModuleType) and is_installed(whole.__name__)
            if not is_library and key in getattr(whole, "__dict__", ()):
                return f"{name}.{key}", vars(whole)[key]
        case [
            ("LOAD_CONST", str(key)),
            ("BINARY_SUBSCR" | "STORE_SUBSCR" | "COPY" | "DUP_TOP_TWO", _),
        ]:
            if isinstance(whole, dict):
                return f"{name}.{key}", whole.get(key)
    return name, whole


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found


def _of_code(code: CodeType) -> Iterable[Any]:
    steps = [(each.opname, each.argval) for each in dis.get_instructions(code)]
    keywords = [
        each for each in code.co_consts if isinstance(each, tuple)
    ]  # 3.11's steps hide them
    return code.co_varnames, code.co_argcount, steps, keywords


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _written_by(function: FunctionType) -> set[str]:
    """The names of what it changes, as a counter or a log. Those are its state, and not its input.

    Without its source there are none, and a change in one makes it another function.
    """
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError, TypeError):
        return set()
    written = set()
    for node in ast.walk(tree):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                written.update(names)
            case ast.AugAssign(target) | ast.Assign([ast.Subscript() | ast.Attribute() as target]):
                written.add(_path_of(target))
            case ast.Expr(ast.Call(ast.Attribute(target, "append" | "extend" | "add" | "write"))):
                written.add(_path_of(target))
    return written


def _path_of(target: ast.expr) -> str:
    match target:
        case ast.Subscript(container, ast.Constant(str(key))):
            return f"{ast.unparse(container)}.{key}"
        case ast.Subscript(container):
            return _path_of(container)
    return ast.unparse(target)


def _sources(module: str) -> Any:
    """The checksums of its files. The versions of torch and its like are on record anyway."""
    if module.partition(".")[0] in sys.stdlib_module_names:
        return None
    try:
        return sorted(sources_of(module).own.items())
    except UserError:  # it has no name under which it can be imported
        return None
