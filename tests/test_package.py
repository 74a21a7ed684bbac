import ast
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sdcjax.kernels import mmi, passes, scoring
from sdcjax.recognition import native_search

ROOT = Path(__file__).parents[1]
LAYERS = (
    *("kernels", "hmm", "emissions", "estimation", "tying", "adaptation", "features", "language"),
    *("corpus", "recognition", "training", "compact", "formats", "cli"),
)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    imported = set()
    for path in (ROOT / "sdcjax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    folders = {name.split(".")[1] for name in imported if name.startswith("sdcjax.")}
    assert folders and not folders & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_importing_changes_no_setting_and_defines_no_flag():
    script = """
import os, jax, optax  # Optax brings the flags of absl.logging.
from absl import flags
def state(): return dict(jax.config.values), dict(os.environ), set(flags.FLAGS)
before = state()
import importlib, pkgutil, sdcjax
modules = [m.name for m in pkgutil.walk_packages(sdcjax.__path__, "sdcjax.")]
for name in modules:
    name.endswith("__main__") or importlib.import_module(name)
assert len(modules) > 150 and state() == before
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_decoding_starts_without_the_slow_imports():
    script = "import sys, sdcjax.cli.decode; print({'optax', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_no_modules_import_each_other_in_a_circle():
    """Counts what a module imports as it loads. A package that gathers its modules is no user."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "sdcjax").rglob("*.py")
    }
    needs = {}
    for module, path in modules.items():
        imports = [n for n in ast.parse(path.read_bytes()).body if isinstance(n, ast.ImportFrom)]
        named = {
            name for n in imports for a in n.names for name in (n.module, f"{n.module}.{a.name}")
        }
        needs[module] = named & set(modules)
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("sdcjax.features._cepstra") < order.index("sdcjax.features.frontend")


def test_links_between_the_docs_lead_somewhere():
    broken = []
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            text = target.read_text(encoding="utf-8") if anchor and target.exists() else ""
            titles = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {link}")
    assert not broken


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_all_native_code_builds():
    """Other tests skip what is not available, and would hide a source that fails to compile."""
    assert all(
        part.available() for part in (scoring.library, passes.library, mmi.library, native_search)
    )
