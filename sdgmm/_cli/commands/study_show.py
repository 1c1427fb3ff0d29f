"""sdgmm study show"""

import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter, _SubParsersAction
from pathlib import Path

from sdgmm._cli.results import forest_plot, output, paper, plots, study_csv
from sdgmm._running import files
from sdgmm._study.results import load_either

_WRITERS = {".csv": study_csv.as_csv, ".md": paper.as_markdown, ".html": paper.as_html}


def add_parser(subcommands: "_SubParsersAction[ArgumentParser]") -> None:
    parser = subcommands.add_parser(
        "show",
        help="print a study's results, draw them, or write them as tables",
        description="Print a study's results, draw them, or write them as tables.",
        epilog="example:\n  sdgmm study show results.json --plot forest.png -o tables.html",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a study's result file, or its summary")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="FILE", help="draw the models as a forest plot, to a .png, .svg or .pdf file")
    add(
        "-o", "--output", metavar="FILE", help="write the tables to a .csv, .md or .html file, instead of printing them"
    )


def run(arguments: Namespace) -> None:
    if arguments.output:
        files.check_writable(arguments.output, _WRITERS, arguments.file)
    plots.check(arguments.plot)
    results = load_either(arguments.file)
    if arguments.plot:
        forest_plot.draw(results, arguments.plot)
    if arguments.output:
        with files.whole_file(arguments.output, text=True) as file:
            file.write(_WRITERS[Path(arguments.output).suffix.lower()](results))
    if arguments.json:
        output.write_json(results.as_json(), sys.stdout)
    elif not arguments.output:
        print(results)
