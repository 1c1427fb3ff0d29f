"""The command `sdgmm study show`, which prints, draws and writes a study's results."""

import sys
from argparse import Namespace
from pathlib import Path

from sdgmm._cli.results import forest_plot, output, paper, plots, study_csv
from sdgmm._running import files
from sdgmm._study.results import load_either

_WRITERS = {".csv": study_csv.as_csv, ".md": paper.as_markdown, ".html": paper.as_html}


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
