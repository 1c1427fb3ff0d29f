"""A sheet of a workbook as a grid of cells."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from sdgmm._tables.cells import is_number
from sdgmm._tables.formats.source import DAMAGE, is_disk_fault
from sdgmm._tables.formats.strays import without_strays
from sdgmm._tables.model import Batch, Cell, GridRow, Notify, Progress
from sdgmm._tables.selection import find_column
from sdgmm._tables.spool import EXACT_LIMIT
from sdgmm._tables.wording import listing, quote
from sdgmm.common.errors import InputError

_BATCH_CELLS = 50_000


class SheetGrid:
    unit = "row"

    def __init__(self, file: IO[bytes], sheet: str | None, notify: Notify, progress: Progress) -> None:
        self.delimiter: str | None = None
        self._progress = progress
        progress("reading", 0, 0)
        try:
            with ExitStack() as stack:
                (cleaned := without_strays(file, stack, notify)).seek(0)
                self._rows = _choose(CalamineWorkbook.from_filelike(cleaned), sheet, notify)
        except BaseException as error:
            # A panic in calamine's Rust code is no Exception, and its class cannot be imported.
            damaged = isinstance(error, (CalamineError, *DAMAGE)) or type(error).__name__ == "PanicException"
            if not damaged or isinstance(error, InputError) or is_disk_fault(error):
                raise
            raise InputError(
                f"the workbook is damaged or protected by a password ({error}); save it again as .xlsx or CSV"
            ) from None

    def batches(self, after: int) -> Iterator[Batch]:
        step = max(1, _BATCH_CELLS // len(self._rows[0]))
        for start in range(after, len(self._rows), step):
            self._progress("reading", start, len(self._rows))
            rows = [GridRow(line, cells) for line, cells in enumerate(self._rows[start : start + step], start + 1)]
            yield Batch(start + 1, rows.copy)


def _choose(workbook: CalamineWorkbook, wanted: str | None, notify: Notify) -> list[list[Cell]]:
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        try:
            names = [names[find_column(names, wanted)]]
        except InputError:
            raise InputError(f"there is no sheet {quote(wanted)}; give --sheet one of {listing(names)}") from None
    else:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    filled = {name: sheet for name in names if (sheet := workbook.get_sheet_by_name(name)).height}
    if not filled:
        raise InputError(f"there are no cells in {listing(names)}; choose another --sheet or file")

    def rows(name: str, limit: int | None = None) -> list[list[Cell]]:
        # With the empty margin, row numbers and positions are those that the spreadsheet shows.
        return [list(map(_cell, row)) for row in filled[name].to_python(skip_empty_area=False, nrows=limit)]

    # A cover sheet may well hold a number, but hardly several rows of them.
    chosen = max(filled, key=lambda name: min(3, sum(any(map(is_number, row)) for row in rows(name, 200))))
    if others := [name for name in filled if name != chosen]:
        notify(f"read the sheet {quote(chosen)}; give --sheet for {listing(others)}")
    return rows(chosen)


def _cell(value: object) -> Cell:
    if isinstance(value, float):
        return value
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < EXACT_LIMIT:
        return float(value)
    return str(value)
