"""The fair comparison of `sweep=fair`, on a program's own objects."""

from snvrg.comparison.comparing import compare
from snvrg.comparison.outcome import Comparison, load_comparison

__all__ = ["Comparison", "compare", "load_comparison"]
