"""A study's results as tables for a paper, in Markdown or HTML. Every name and label in them stays text."""

import html
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sdgmm._statistics.fitting.printing import number, printable
from sdgmm._study.result_model import INTERCEPT, effects, facts_about, title_of, words_for
from sdgmm._study.result_table import header_of, rows_of, rows_used
from sdgmm._study.results import GroupedTable, Model, Results, Withheld, provenance

# What could start markup in the middle of a line. The rest is left alone, so that sex[T.male] reads well as it stands.
_MARKUP = re.compile(
    r"[\\`<>|&$#{}@]"
    r"|(?<! )[*~]|[*~](?! )"  # emphasis, which a space on each side rules out
    r"|(?<![^\W_])_|_(?![^\W_])"  # emphasis, which a letter or a digit on each side rules out
    r"|(?<=\])[(\[]|:(?=//)|(?<=www)\.",  # links
    re.IGNORECASE,
)
_STYLE = """\
body { font-family: Georgia, serif; margin: 2em auto; max-width: 52em; padding: 0 1em; }
table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; }
thead { border-bottom: 1px solid; }
th, td { padding: 0.2em 0.9em; text-align: right; font-variant-numeric: tabular-nums; }
th:first-child { text-align: left; white-space: pre-wrap; }
tbody th { font-weight: normal; }
h1 { font-size: 1.3em; }
h2 { font-size: 1em; margin-top: 2.5em; }
p { font-size: 0.9em; }"""


class Exhibit(NamedTuple):
    """One analysis on the page. Its title and its footnote begin with our own words, never with a study file's."""

    title: str
    footnote: str
    # Empty if the analysis was withheld.
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def as_markdown(results: Results) -> str:
    blocks = [f"# {_markdown(provenance(results))}"]
    for title, footnote, header, rows in _exhibits(results):
        blocks.append(f"## {_markdown(title)}")
        if header:
            rule = f"|:--|{'--:|' * (len(header) - 1)}"
            blocks.append("\n".join([_markdown_row(header), rule, *map(_markdown_row, rows)]))
        blocks.append(_markdown(footnote))
    return "\n\n".join(blocks) + "\n"


def as_html(results: Results) -> str:
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        _element("title", provenance(results)),
        f"<style>\n{_STYLE}\n</style>\n</head>\n<body>",
        _element("h1", provenance(results)),
    ]
    for title, footnote, header, rows in _exhibits(results):
        lines.append(_element("h2", title))
        if header:
            lines.append(
                f"<table>\n<thead><tr>{''.join(_element('th', cell) for cell in header)}</tr></thead>\n<tbody>"
            )
            for name, *cells in rows:
                lines.append(f"<tr>{_element('th', name)}{''.join(_element('td', cell) for cell in cells)}</tr>")
            lines.append("</tbody>\n</table>")
        lines.append(_element("p", footnote))
    return "\n".join([*lines, "</body>\n</html>\n"])


def _exhibits(results: Results) -> Iterator[Exhibit]:
    for name, table in results.tables.items():
        yield _of_table(f"Table {name}", table)
    for name, model in results.models.items():
        yield _of_model(f"Model {name}", model)
    if results.summary is not None:
        yield _of_table(
            "Summary", results.summary if isinstance(results.summary, Withheld) else results.summary._table()
        )


def _of_table(title: str, table: GroupedTable | Withheld) -> Exhibit:
    if isinstance(table, Withheld):
        return Exhibit(title, str(table))
    return Exhibit(title, f"{rows_used(table)} SD: standard deviation.", header_of(table), list(rows_of(table)))


def _of_model(title: str, model: Model | Withheld) -> Exhibit:
    if isinstance(model, Withheld):
        return Exhibit(title, str(model))
    words = words_for(model)
    rows = [
        [
            f"{INTERCEPT} ({words.baseline.lower()})" if effect.term == INTERCEPT and words.baseline else effect.term,
            effect.shown,
            effect.interval,
            _p_value(effect.p_value),
        ]
        for effect in effects(model)
    ]
    footnote = " ".join([f"{title_of(model)}.", "CI: confidence interval.", *facts_about(model)])
    return Exhibit(title, footnote, ["Term", words.ratio or "Coefficient", "95% CI", "p"], rows)


def _p_value(value: float) -> str:
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}" if value <= 1 else number(value, 3)


def _markdown(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def _markdown_row(cells: Sequence[str]) -> str:
    # Markdown would drop the spaces that indent a level below its variable.
    indented = (re.sub("^  ", "&emsp;", _markdown(cell)) for cell in cells)
    return f"| {' | '.join(indented)} |"


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(printable(text))}</{tag}>"
