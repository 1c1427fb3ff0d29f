"""An MkDocs hook that writes the API reference: an entry for each name in a public module's `__all__`."""

from pathlib import Path

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PAGES = {"sdgmm": "reference/sdgmm.md", "sdgmm.sklearn": "reference/sklearn.md"}


def on_files(files, config):
    """Add a page for each public module. The source is read and never imported, so sdgmm need not be installed."""
    package = griffe.load("sdgmm", search_paths=[ROOT], allow_inspection=False)
    for name, uri in PAGES.items():
        module = package.modules_collection[name]
        files.append(File.generated(config, uri, content=page_for(module)))
    return files


def page_for(module):
    """Return the Markdown that has mkdocstrings show a module's docstring, then its functions, then its classes."""
    members = [module[name] for name in module.exports]
    for member in members:
        if not member.has_docstring:
            raise PluginError(f"{member.path} is public but has no docstring. Write one for the API reference.")

    sections = [
        f"# `{module.path}`",
        f"::: {module.path}\n    options: {{members: false, show_root_heading: false, show_root_toc_entry: false}}",
        "This page is made from the docstrings. [The guide to the Python API](../api.md) shows how the parts fit.",
    ]
    sections += [f"::: {member.path}" for member in sorted(members, key=lambda member: member.is_class)]
    return "\n\n".join(sections)
