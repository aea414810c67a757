"""Noticing that somebody is about to read a parameter's `.grad`.

torch has no hook for that, and the optimizer already holds the parameters, so no stand-in can take
their place. For the time of the watch they therefore get a subclass that reports the read.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from snvrg.optim.tracing import uncompiled


class GradWatch:
    """Calls `before_read` ahead of the first read of any parameter's `.grad`, and then stops."""

    def __init__(self, parameters: Sequence[Tensor], before_read: Callable[[], None]) -> None:
        self._parameters = parameters
        self.before_read = before_read

    def start(self) -> None:
        if any(type(parameter) is not nn.Parameter for parameter in self._parameters):
            self.before_read()  # these, such as shards, must keep their class. So assume a read.
            return
        for parameter in self._parameters:
            _watches[id(parameter)] = self
            parameter.__class__ = _WatchedParameter

    def stop(self) -> None:
        for parameter in self._parameters:
            if id(parameter) in _watches:
                del _watches[id(parameter)]
                parameter.__class__ = nn.Parameter


_watches: dict[int, GradWatch] = {}
"""By the id of each parameter that is being watched."""


class _WatchedParameter(nn.Parameter):
    def __getattribute__(self, name: str) -> Any:
        if name == "grad":
            _report_read(self, reader=sys._getframe(1).f_code.co_name)
        return nn.Parameter.__getattribute__(self, name)


@uncompiled
def _report_read(parameter: Tensor, reader: str) -> None:
    """`reader` is the name of the function that reads."""
    watch = _watches.get(id(parameter))
    if watch is None:
        return
    watch.stop()
    if reader != "zero_grad":  # which reads a gradient only to discard it
        watch.before_read()
