"""Read a grid of cells, from its header to its footer, and judge each column by all of it."""

from sdgmm._tables.assemble import Columns, assemble, key_column, wanted_columns
from sdgmm._tables.cells import BOOLEAN, OTHER_MARK, Missing, clean, parse
from sdgmm._tables.grid.body import Body
from sdgmm._tables.grid.bulk import Bulk, last_row
from sdgmm._tables.grid.convert import Converter, Tally
from sdgmm._tables.grid.decimal_mark import choose_mark
from sdgmm._tables.grid.layout import find_layout
from sdgmm._tables.model import Cell, Grid, GridRow, Notify, NumericTable, Reading
from sdgmm._tables.spool import Spool
from sdgmm._tables.wording import content, listing, quote
from sdgmm.common.errors import InputError

_DATE_NAMES = {"date", "datum", "fecha", "datetime", "timestamp"}


def read_grid(grid: Grid, reading: Reading, spool: Spool, notify: Notify) -> NumericTable:
    layout = find_layout(grid, reading, notify)
    wanted = wanted_columns(layout.names, layout.index, reading)
    mark = reading.decimal or choose_mark(grid, layout, Missing(reading.na), notify)
    missing = Missing(reading.na, mark)
    body = Body(grid, layout, missing, reading.in_order)
    converter = Converter(wanted.kept, mark, missing, layout.flagged)
    bulk = Bulk(layout, grid.delimiter, converter)
    by_rows = reading.variables == "rows"
    label = max(layout.index - 1, layout.margin)
    labels: list[str] = []
    key = key_column(layout.names, reading)
    keys = list[Cell]()
    needs_labels = key is not None or (by_rows and (layout.index > 0 or label not in layout.numeric))

    def keep(rows: list[GridRow]) -> None:
        if rows:
            spool.append(converter.rows(rows))
        if key is not None:
            keys.extend(row.cells[key] for row in rows)
        if by_rows:
            labels.extend(clean(row.cells[label]) for row in rows)

    for batch in grid.batches(layout.above):
        last = last_row(batch, grid.delimiter, len(layout.names))
        plain = not (body.undecided or needs_labels) and (last is None or body.is_usual(last))
        if plain and (block := bulk.read(batch)):
            spool.append(block)
            body.note_data()
        else:
            keep(body.data(batch.rows()))
        if body.next_table:
            break
    keep(body.last_rows())
    body.report(notify)

    columns = Columns(
        layout.names, wanted, grid.unit, label, layout.index > layout.margin, layout.unnamed, labels, keys
    )
    numeric: dict[str, Tally] = {}
    for at, (column, tally) in enumerate(zip(wanted.kept, converter.tallies, strict=True)):
        name = layout.names[column]
        numbers = int(converter.numbers[at])
        refuse_stray_text(tally, numbers, name, mark, grid.unit)
        if tally.texts:
            columns.text.add(column)
        elif not numbers:
            columns.empty.add(column)
        else:
            if not by_rows:  # there a column crosses variables, whose units may well differ
                refuse_mixed_styles(tally, numbers - int(converter.zeros[at]), name, grid.unit)
            numeric[name] = tally
    explain(numeric, mark, reading, grid.unit, notify)
    return assemble(spool, columns, reading, notify)


def refuse_stray_text(tally: Tally, numbers: int, name: str, mark: str, unit: str) -> None:
    """Refuse text in a column of which half is numbers, or whose only text is one word such as `n.d.`."""
    if not tally.first_text or (numbers + 2 * tally.foreign < tally.texts and not (numbers and tally.one_text)):
        return
    line, cell = tally.first_text
    where = f"{unit} {line}, column {quote(name)} holds {content(cell)}"
    if parse(cell, OTHER_MARK[mark]):
        raise InputError(
            f"{where}, but the decimal mark is {mark!r}; correct it, give --decimal {OTHER_MARK[mark]}, "
            "or --exclude the column"
        )
    as_missing = "" if any(map(str.isdigit, str(cell))) else f"give --na={content(cell)} if it means missing, "
    raise InputError(
        f"{where}, which is not a number; correct it, {as_missing}"
        f"--exclude the column, or --skip the {unit}s above the header"
    )


def refuse_mixed_styles(tally: Tally, nonzero: int, name: str, unit: str) -> None:
    if len(tally.styles) > 1 or ("%" in tally.styles and tally.styled < nonzero):
        line, cell = max(tally.styles.values(), key=lambda example: example[0])
        raise InputError(
            f"{unit} {line}, column {quote(name)} holds {content(cell)}, but other numbers there are in another unit; "
            "write them all alike, or --exclude the column"
        )


def explain(numeric: dict[str, Tally], mark: str, reading: Reading, unit: str, notify: Notify) -> None:
    actions = {BOOLEAN: "read true as 1 and false as 0", "%": "divided percentages by 100"}
    done: dict[str, list[str]] = {}
    for name, tally in numeric.items():
        for style in tally.styles:
            done.setdefault(actions.get(style, "ignored currency signs"), []).append(name)
        if tally.flagged:
            done.setdefault("read flagged values, such as '2.0 p', without their flags", []).append(name)
    for action, names in done.items():
        notify(f"{action} in {listing(names)}")
    # A date that has lost its format, as 45301 or 20240110, cannot be told from a number except by its name.
    if not reading.columns and (dates := [name for name in numeric if name.lower() in _DATE_NAMES]):
        notify(f"kept {listing(dates)}, which holds plain numbers; if they are dates, give --exclude")
    if not reading.decimal and (example := next((t.thousands for t in numeric.values() if t.thousands), None)):
        other = OTHER_MARK[mark]
        notify(
            f"read the {other!r} in {content(example[1])} ({unit} {example[0]}) as a thousands separator; "
            f"if it marks decimals, give --decimal {other}"
        )
