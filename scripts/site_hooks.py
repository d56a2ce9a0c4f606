"""What MkDocs needs to make a site of pages that are written to be read as plain files. mkdocs.yml loads it."""

import importlib
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
ADOPTED = ("CONTRIBUTING.md", "CHANGELOG.md")  # they lie in the root, where people look for them
MODULES = ("gpudiffuse", *(f"gpudiffuse.{name}" for name in ("compat", "io", "metrics", "noise", "xarray")))
LINK = re.compile(r"\[([^\]]*)\]\(([^)#:]+)(#[^)]*)?\)")


def reference_page():
    """Every public name, for mkdocstrings to fill in from its docstring."""
    lines = ["# Functions and classes", "This page is made from the docstrings, which `help()` also shows."]
    for module in MODULES:
        names = (name for name in importlib.import_module(module).__all__ if f"{module}.{name}" not in MODULES)
        lines.append(f"## {module}")
        for name in sorted(names, key=lambda name: (name != "denoise", name[0].isupper(), name)):
            lines.append(f"::: {module}.{name}\n    options:\n      heading_level: 3")
    return "\n\n".join(lines)


def on_files(files, config):
    files.append(File.generated(config, "reference.md", content=reference_page()))
    for name in ADOPTED:
        files.append(File.generated(config, name, content=(ROOT / name).read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown, page, **_):
    """Mend the links between the root and docs/. A link to a source file becomes its path."""
    name = page.file.src_uri
    folder = ROOT if name in ADOPTED else (DOCS / name).parent
    to_top = "../" * name.count("/")

    def mended(link):
        text, target, anchor = link.groups("")
        path = (folder / target).resolve()
        if not path.exists():
            raise PluginError(f"{name} links to {target}, which does not exist")
        if path.is_relative_to(DOCS):
            return f"[{text}]({to_top}{path.relative_to(DOCS).as_posix()}{anchor})"
        if path.name in ADOPTED:
            return f"[{text}]({to_top}{path.name}{anchor})"
        return f"{text} (`{path.relative_to(ROOT).as_posix()}`)"

    # Every other piece lies within a fence of code, where brackets are no links.
    pieces = markdown.split("```")
    pieces[::2] = [LINK.sub(mended, piece) for piece in pieces[::2]]
    return "```".join(pieces)
