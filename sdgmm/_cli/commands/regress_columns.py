"""Read the columns that a formula names from one owner's file. A column of text becomes a category.

`read_table` gives numbers, and the cells of at most one other column, its key. So the file is read once if the formula
names only numbers, and otherwise once more for each column of text.
"""

import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdgmm._formulas import Columns, Levels
from sdgmm._tables import Reading, Table, read_table
from sdgmm._tables.cells import Missing, clean, is_number
from sdgmm._tables.model import Notify, Progress
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.arrays import Array
from sdgmm.common.errors import InputError

# For each row, a category's label, or None if it is missing.
Labels = list[str | None]


def read_columns(
    path: str, names: Sequence[str], reading: Reading, notify: Notify, progress: Progress
) -> tuple[Columns, Levels]:
    """Return the complete rows of these columns, and each category's levels: the labels in those rows, sorted."""
    if reading.missing != "error":
        reading = replace(reading, missing="pairwise")  # which drops no row, so that all readings stay aligned
    with _readable_again(path) as source:

        def read_numbers(wanted: Sequence[str]) -> dict[str, Array]:
            notices: list[str] = []  # held back, since a reading that fails is done again
            chosen = replace(reading, columns=tuple(wanted), required=tuple(wanted))
            table = read_table(source, chosen, notices.append, progress)
            for notice in notices:
                notify(notice)
            return {
                name: table.data[at : at + 1][0].astype(float) for name, at in zip(wanted, table.required, strict=True)
            }

        def read_quietly(**choices: Any) -> Table:
            return read_table(source, replace(reading, missing="pairwise", **choices), lambda _: None, progress)

        try:
            numbers = read_numbers(names)
            texts: dict[str, Labels] = {}
        except InputError as refusal:
            if not (texts := _read_texts(read_quietly, names, Missing(reading.na), refusal)):
                raise
            numeric = [name for name in names if name not in texts]
            numbers = read_numbers(numeric) if numeric else {}
    return _complete_rows(numbers, texts, reading.missing, notify)


@contextmanager
def _readable_again(path: str) -> Iterator[str]:
    """Yield the path itself or, for standard input or a pipe, that of a private copy."""
    if path != "-" and not Path(path).is_fifo():
        yield path
        return
    name = "standard input" if path == "-" else path
    with tempfile.TemporaryDirectory() as folder:
        copy = str(Path(folder, "table"))
        try:
            with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as source, open(copy, "wb") as file:
                shutil.copyfileobj(source, file)
        except OSError as error:
            raise InputError(f"cannot copy {name} to a temporary file: {error.strerror}") from None
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(copy, name)) from None


def _read_texts(
    read: Callable[..., Table], names: Sequence[str], missing: Missing, refusal: InputError
) -> dict[str, Labels]:
    """Return the columns of text among `names`. `refusal` says why they could not all be read as numbers."""
    numeric = read().names
    texts = {}
    for name in (name for name in names if name not in numeric):
        try:
            cells = read(key=name, columns=(numeric[0],)).keys
        except InputError:
            raise refusal from None
        labels = {cell: _label(cell, missing) for cell in set(cells)}
        if not all(label is None or is_number(label) for label in labels.values()):
            texts[name] = [labels[cell] for cell in cells]
    return texts


def _label(cell: Any, missing: Missing) -> str | None:
    text = "" if cell is None else clean(cell if isinstance(cell, float) else str(cell))
    return None if text in missing else unicodedata.normalize("NFC", text)


def _complete_rows(
    numbers: dict[str, Array], texts: dict[str, Labels], on_missing: str, notify: Notify
) -> tuple[Columns, Levels]:
    gaps = {name: np.isnan(values) for name, values in numbers.items()}
    gaps |= {name: np.array([label is None for label in labels]) for name, labels in texts.items()}
    kept = ~np.any(list(gaps.values()), axis=0)
    if culprits := [name for name, gap in gaps.items() if gap.any()]:
        if on_missing == "error":
            place = f"row {gaps[culprits[0]].argmax() + 1} of the data, column {quote(culprits[0])}"
            raise InputError(f"{place} has no value; fill it in, or give --missing drop")
        if not kept.any():
            raise InputError(f"every row has a missing value in {listing(culprits)}; take one out of the formula")
        notify(f"dropped {(~kept).sum():,} of {count(len(kept), 'row')} for missing values in {listing(culprits)}")
    columns = {name: values[kept] for name, values in numbers.items()}
    levels = {}
    for name, labels in texts.items():
        present = np.array(labels, object)[kept].tolist()
        levels[name] = sorted(set(present))
        indices = {label: float(at) for at, label in enumerate(levels[name])}
        columns[name] = np.array([indices[label] for label in present])
    return columns, levels
