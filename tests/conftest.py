import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests start from an empty cache, unless SDCJAX_CACHE names one."""
    with pytest.MonkeyPatch.context() as patch:
        if "SDCJAX_CACHE" not in os.environ:
            patch.setenv("SDCJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    """Gives the folder of a real corpus by name, or skips the test."""

    def find(name):
        root = os.environ.get("SDCJAX_DATA")
        if not root or not (Path(root) / name).exists():
            pytest.skip(f"needs the real corpus {name}: set SDCJAX_DATA to its parent folder")
        return Path(root).resolve() / name

    return find
