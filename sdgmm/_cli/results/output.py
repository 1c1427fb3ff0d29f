"""Write a command's result as CSV, JSON or .npy."""

import csv
import json
import math
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdgmm._running import files
from sdgmm.common.arrays import Array


@dataclass(frozen=True)
class Result:
    matrix: Array
    row_names: Sequence[str]
    column_names: Sequence[str]
    # What --json prints.
    document: dict[str, Any]
    # What a person is shown, if that is not the CSV.
    text: str | None = None


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help="write to a .csv, .npy or .json file")
    parser.add_argument("--json", action="store_true", help="print one JSON object, with the report")


def check(arguments: Namespace) -> None:
    if arguments.output:
        files.check_writable(arguments.output, (".csv", ".npy", ".json"), arguments.file)


def write(result: Result, arguments: Namespace, *, saved: bool = False) -> None:
    """Save or print the result, as the flags say. `saved` says that the job itself has written the file."""
    if arguments.output and not saved:
        _save(result, arguments.output)
    if arguments.json:
        write_json(result.document, sys.stdout)
    elif result.text and not arguments.output:
        print(result.text)
    elif not arguments.output:
        write_matrix(result, sys.stdout)


def _save(result: Result, name: str) -> None:
    suffix = Path(name).suffix.lower()
    with files.whole_file(name, text=suffix != ".npy") as file:
        if suffix == ".npy":
            np.save(file, result.matrix, allow_pickle=False)
        elif suffix == ".json":
            write_json(result.document, file)
        else:
            write_matrix(result, file)


def as_text(name: str) -> str:
    """Return the name with a quote before it if a spreadsheet would otherwise run it as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def write_matrix(result: Result, file: IO[str]) -> None:
    def cells(row: Array) -> Iterable[Any]:
        return row.tolist() if row.dtype.kind != "c" else (str(entry).strip("()") for entry in row.tolist())

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["", *map(as_text, result.column_names)])
    writer.writerows([as_text(name), *cells(row)] for name, row in zip(result.row_names, result.matrix, strict=True))


def _plain(value: Any) -> Any:
    """Return the value as JSON can hold it: NaN and infinity as null, and a complex number as [real, imaginary]."""
    if isinstance(value, np.ndarray | np.generic):
        simple = value.dtype.kind in "iu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if simple else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(document: Any, file: IO[str]) -> None:
    matrix = document.get("matrix") if isinstance(document, dict) else None
    if matrix is None:
        print(json.dumps(_plain(document), allow_nan=False), file=file)
        return
    # Row by row, since the matrix may be larger than memory.
    rest = {key: value for key, value in document.items() if key != "matrix"}
    file.write(f'{json.dumps(_plain(rest), allow_nan=False)[:-1]}, "matrix": [')
    file.writelines(f"{', ' if at else ''}{json.dumps(_plain(row), allow_nan=False)}" for at, row in enumerate(matrix))
    file.write("]}\n")
