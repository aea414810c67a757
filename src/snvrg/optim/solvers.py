"""Where `minimize` was in version 0.2. A pickle of its result names that module."""

import sys
from importlib import import_module

sys.modules[f"{__name__}.minimize"] = import_module("snvrg.solvers.minimize")
