"""The flags that say how to read a file."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace

from sdgmm._tables import Reading

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def configure(parser: ArgumentParser, *, pairwise: bool = False) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV or other text, .xlsx, Parquet (a file or a folder), .npy, HDF5 or Zarr; - for standard input",
    )
    add = parser.add_argument_group("choosing the variables").add_argument
    add("--columns", metavar="A,B,...", action="append", help="use only these, by name or position; repeatable")
    add("--exclude", metavar="A,B,...", action="append", help="leave these out; repeatable")
    add_reading(parser, pairwise=pairwise)


def add_reading(parser: ArgumentParser, *, pairwise: bool = False) -> None:
    add = parser.add_argument_group("reading the file (its layout is detected unless given)").add_argument
    add("--variables", choices=["rows", "columns"], help="default: a table's columns, an array's rows")
    add("--na", metavar="VALUE", action="append", help="also means missing, besides empty, NA, NaN and ?; repeatable")
    choices = ["drop", "error", "pairwise"] if pairwise else ["drop", "error"]
    add("--missing", choices=choices, default="drop", help="what to do with incomplete rows; default: drop")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--header", action=BooleanOptionalAction, help="whether the table's first row names the columns")
    add("--skip", metavar="N", type=_lines, default=0, help="ignore the first N lines")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or position")
    add("--dataset", metavar="NAME", help="which array of an HDF5 file or a Zarr group, if there are several")


def reading(arguments: Namespace) -> Reading:
    return Reading(
        variables=arguments.variables,
        columns=tuple(getattr(arguments, "columns", None) or ()),
        exclude=tuple(getattr(arguments, "exclude", None) or ()),
        na=tuple(arguments.na or ()),
        missing=arguments.missing,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        header=arguments.header,
        skip=arguments.skip,
        sheet=arguments.sheet,
        dataset=arguments.dataset,
    )


def as_flags(arguments: Namespace) -> list[str]:
    """Return the flags of `add_reading` that were given, to pass on to another process."""
    names = ("variables", "missing", "delimiter", "decimal", "encoding", "skip", "sheet", "dataset")
    flags = [f"--{name}={value}" for name in names if (value := getattr(arguments, name))]
    if arguments.header is not None:
        flags.append("--header" if arguments.header else "--no-header")
    return flags + [f"--na={value}" for value in arguments.na or ()]


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n.+-':
        raise ArgumentTypeError(f"{text!r} cannot separate numbers; give one character such as ';', or tab or space")
    return delimiter


def _lines(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)
