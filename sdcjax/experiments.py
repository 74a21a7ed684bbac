"""In a checkout, makes the top-level folder `experiments/` the package `sdcjax.experiments`.

A wheel holds that folder itself under this name, and Python prefers it to this file.
"""

import importlib.util
import sys
from pathlib import Path

_spec = importlib.util.spec_from_file_location(
    __name__, Path(__file__).parents[1] / "experiments" / "__init__.py"
)
assert _spec and _spec.loader
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
