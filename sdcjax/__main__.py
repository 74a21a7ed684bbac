"""`python -m sdcjax` is the `sdcjax` command."""

import sys

from sdcjax.cli.main import main

sys.exit(main())
