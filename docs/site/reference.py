"""An MkDocs hook that writes the API reference: an entry for each name in a public module's `__all__`."""

import re
from pathlib import Path

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PAGES = {"sdgmm": "reference/sdgmm.md", "sdgmm.sklearn": "reference/sklearn.md"}
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_files(files, config):
    """Add a page for each public module. The source is read and never imported, so sdgmm need not be installed."""
    package = griffe.load("sdgmm", search_paths=[ROOT], allow_inspection=False)
    for name, uri in PAGES.items():
        module = package.modules_collection[name]
        files.append(File.generated(config, uri, content=page_for(module)))
    return files


def page_for(module):
    """Return a module's page in Markdown: its docstring, then its functions, then its classes."""
    members = [module[name] for name in module.exports]
    for member in members:
        if not member.has_docstring:
            raise PluginError(f"{member.path} is public but has no docstring. Write one for the API reference.")

    sections = [
        f"# `{module.path}`",
        DOCTEST.sub(r"```pycon\n\g<0>\n```", module.docstring.value),
        "This page is made from the docstrings. [The guide to the Python API](../api.md) shows how the parts fit.",
    ]
    sections += [entry_for(member) for member in sorted(members, key=lambda member: member.is_class)]
    return "\n\n".join(sections)


def entry_for(member):
    """Return the directive for one name. Attributes that would only repeat an argument's default are left out."""
    if not member.is_class:
        return f"::: {member.path}"
    hidden = [
        f"!^{name}$"
        for name, part in member.all_members.items()
        if "class-attribute" in part.labels and name in member.parameters and not part.has_docstring
    ]
    return f"::: {member.path}\n    options: {{filters: {['!^_', *hidden]}}}"
