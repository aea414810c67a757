"""Hydra accepts a sweeper only from this namespace, and imports it in every Hydra application."""

from typing import Any

from hydra.plugins.sweeper import Sweeper


class SnvrgSweeper(Sweeper):
    """Stands in for `snvrg.cli.sweeper.Sweeper`, which is imported only when a sweep starts."""

    def __init__(self, **options: Any) -> None:
        from snvrg.cli import sweeper

        self._sweeper = sweeper.Sweeper(**options)

    def setup(self, **context: Any) -> None:
        self._sweeper.setup(**context)

    def sweep(self, arguments: list[str]) -> None:
        self._sweeper.sweep(arguments)
