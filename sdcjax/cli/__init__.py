"""The `sdcjax` command. Each subcommand is a module with a docstring, `define` and `run`."""
