"""Run a study, or list them.

  sdcjax study
  sdcjax study sweep --corpus=an4 --streams=13,20 --prototypes=32,64
  sdcjax study my_study.py --quick

`sdcjax study NAME --help` lists a study's flags.
"""

import importlib
from collections.abc import Sequence


def main(arguments: Sequence[str]) -> None:
    """Hands over to the studies, which have flags of their own.

    They are programs on top of the library, so they are started by name and never imported.
    """
    importlib.import_module("sdcjax.experiments").command(arguments, usage=__doc__)
