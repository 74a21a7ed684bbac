"""MkDocs hooks, which add the pages of the top folder and the API reference to the site."""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "BUILD_NOTES.md": "build-notes.md",
    "CHANGELOG.md": "changelog.md",
}
FIRST = "index.md", "tutorial.md", "papers.md", "commands.md", "corpora.md", "api.md"
PACKAGES = (
    *("hmm", "emissions", "estimation", "tying", "adaptation", "features", "language", "corpus"),
    *("recognition", "training", "compact", "formats"),
)
STUDIES = "::: experiments\n\n## `sdcjax.experiments.common`\n\n::: experiments.common"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page: (ROOT / name).read_text(encoding="utf-8") for name, page in OUTSIDE.items()}
    stub = (ROOT / "sdcjax/__init__.pyi").read_text(encoding="utf-8")
    entries = [
        _entry(f"sdcjax{module}.{name}", show_root_heading=True, show_root_full_path=False)
        for module, name in re.findall(r"^from (\.[\w.]+) import (\w+)", stub, re.MULTILINE)
    ]
    pages["reference/sdcjax.md"] = "\n\n".join(["# sdcjax", *entries])
    for name in PACKAGES:
        listed = "__all__" in (ROOT / "sdcjax" / name / "__init__.py").read_text(encoding="utf-8")
        entry = _entry(f"sdcjax.{name}", show_submodules=not listed)
        pages[f"reference/{name}.md"] = f"# sdcjax.{name}\n\n{entry}"
    pages["reference/experiments.md"] = f"# sdcjax.experiments\n\n{STUDIES}"
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))

    names = [file.src_uri for file in files.documentation_pages()]
    config.nav = [
        *FIRST,
        *(name for name in names if "/" not in name and name not in FIRST),
        {"Results": [name for name in names if name.startswith("studies/")]},
        {"Reference": [name for name in names if name.startswith("reference/")]},
    ]
    return files


def _entry(path: str, **options: bool) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes text."""
    here = posixpath.dirname(page.file.src_uri)
    origin = "" if page.file.src_uri in OUTSIDE.values() else posixpath.join("docs", here)

    def moved(link: re.Match[str]) -> str:
        text, target, anchor = link.groups("")
        path = posixpath.normpath(posixpath.join(origin, target))
        if not path.startswith("docs/") and path not in OUTSIDE:
            return text if (ROOT / path).exists() else link[0]
        inside = OUTSIDE.get(path, path.removeprefix("docs/"))
        return f"[{text}]({posixpath.relpath(inside, here or '.')}{anchor})"

    return re.sub(r"\[([^][]*)\]\((?!\w+:)([^)\s#]+)(#[^)\s]*)?\)", moved, markdown)
