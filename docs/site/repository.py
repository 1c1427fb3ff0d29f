"""An MkDocs hook that brings the README, and the files outside docs/ that pages link to, into the site.

Pages are written to be read in the repository, so they link to files such as ../examples/digits.py. Each such file or
folder gets a page under repository/, and the link is pointed there. A link to something that does not exist fails
the build.
"""

import posixpath
import re
import subprocess
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
# The target of a Markdown link, up to its anchor. Addresses with a scheme, such as https:, do not match.
LINK_TARGET = re.compile(r"(?<=\]\()[^():#\s]+(?=[)#])")
LANGUAGES = {
    ".cff": "yaml",
    ".csv": "text",
    ".md": "markdown",
    ".proto": "protobuf",
    ".py": "python",
    ".sh": "bash",
    ".toml": "toml",
    ".yaml": "yaml",
    ".yml": "yaml",
}
MOST_LINES_SHOWN = 400
NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n"


def on_files(files, config):
    """Add the README as the front page, and a page for each file or folder outside docs/ that is linked to."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text(encoding="utf-8")))

    linked = set()
    for page in files.documentation_pages():
        linked.update(resolve(page.src_uri, target) for target in LINK_TARGET.findall(page.content_string))
    outside = {path for path in linked if is_outside_docs(path)}
    folders = {path for path in outside if (ROOT / path).is_dir()}

    pages = {path: folder_page(path) for path in folders}
    for path in (outside - folders).union(*map(files_in, folders)):
        pages[path] = file_page(path)
        files.append(File.generated(config, download_of(path), abs_src_path=str(ROOT / path)))
    for path, text in pages.items():
        uri = page_of(path)
        files.append(File.generated(config, uri, content=NOT_SEARCHED + text, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown, page, **_):
    """Point a page's links at the places that their targets have in the site."""
    uri = page.file.src_uri
    if uri.startswith("repository/"):
        return markdown

    def relink(match):
        path = resolve(uri, match[0])
        if path == "README.md":
            return link(uri, "index.md")
        if path.startswith("docs/"):
            return link(uri, path.removeprefix("docs/"))
        if is_outside_docs(path):
            return link(uri, page_of(path))
        return "/" + path  # An absolute link is an error, whatever else the site has under this name.

    return LINK_TARGET.sub(relink, markdown)


def on_page_content(html, **_):
    """Show a bar in a table's code as GitHub does: without the backslash that keeps it from ending the cell."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)


def resolve(uri, target):
    """Return the path from the repository's root that a link on the given page of the site leads to."""
    folder = "" if uri == "index.md" else posixpath.join("docs", posixpath.dirname(uri))
    return posixpath.normpath(posixpath.join(folder, target))


def is_outside_docs(path):
    """Return whether the path exists in the repository, and is neither the README nor under docs/."""
    return path != "README.md" and not path.startswith(("docs/", "..", "/")) and (ROOT / path).exists()


def page_of(path):
    return f"repository/{path}.md"


def download_of(path):
    # MkDocs would render a copy whose name ends in .md.
    return f"downloads/{path}" + (".txt" if path.endswith(".md") else "")


def link(from_uri, to_uri):
    return posixpath.relpath(to_uri, posixpath.dirname(from_uri) or ".")


def files_in(folder):
    """Return the source files below a folder. Keys and results that a run of an example left there are not listed."""
    if (ROOT / ".git").exists():
        tracked = subprocess.check_output(["git", "ls-files", "-z", "--", folder], cwd=ROOT, text=True)
        paths = [ROOT / name for name in tracked.split("\0")]
    else:
        paths = (ROOT / folder).rglob("*")
    return sorted(path.relative_to(ROOT).as_posix() for path in paths if path.suffix in LANGUAGES and path.is_file())


def folder_page(folder):
    entries = [f"- [`{path}`]({link(page_of(folder), page_of(path))})" for path in files_in(folder)]
    return "\n".join([f"# {folder}/", "", *entries])


def file_page(path):
    lines = (ROOT / path).read_text(encoding="utf-8").splitlines()
    download = f"[Download this file]({link(page_of(path), download_of(path))}){{download}}."
    if len(lines) > MOST_LINES_SHOWN:
        download += f" It has {len(lines):,} lines, and these are the first {MOST_LINES_SHOWN}."
    language = LANGUAGES.get(Path(path).suffix, "text")
    return "\n".join([f"# {path}", "", download, "", f"``````{language}", *lines[:MOST_LINES_SHOWN], "``````"])
