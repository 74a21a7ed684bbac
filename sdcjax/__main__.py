"""The `sdcjax` command, which `python -m sdcjax` runs too."""

import sys


def main() -> int:
    try:  # Until its imports are done, the command cannot catch Ctrl-C itself.
        from sdcjax.cli.main import main as command
    except KeyboardInterrupt:
        print("sdcjax: interrupted", file=sys.stderr)
        return 130
    return command()


if __name__ == "__main__":
    sys.exit(main())
