"""Find the parts of a table that Spark, Hive, dask or Arrow wrote as a folder of Parquet files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from sdgmm._tables.model import Notify
from sdgmm._tables.wording import count, listing, quote
from sdgmm.common.errors import InputError

# These keep the files of earlier versions beside the present ones, so reading all would count rows twice.
_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_FLOAT = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class ParquetPart:
    file: Path | IO[bytes]
    # What a message calls it.
    called: str = "the Parquet file"
    # The columns that the names of its folders give, as in year=2024.
    partition: dict[str, Any] = field(default_factory=dict)


def parts_in(folder: Path, notify: Notify) -> list[ParquetPart]:
    """Return the parts in the order of their names, with part-2 before part-10."""
    for pattern, kind in _VERSIONED.items():
        if any(folder.glob(pattern)):
            raise InputError(f"the folder is a {kind} table, whose files may be outdated; export it as plain Parquet")
    if any(path.is_file() for path in folder.glob("_temporary/**/*")):
        raise InputError("the folder has files in _temporary, so its writer has not finished; wait, or write it again")
    files = {path: _is_part(folder / path) for path in sorted(_files(folder, Path(), set()), key=_natural_order)}
    paths = [path for path, is_part in files.items() if is_part]
    if not paths:
        raise InputError("the folder is no Zarr array and holds no Parquet files; name one file in it")
    if others := [str(path) for path, is_part in files.items() if not is_part]:
        notify(f"left out {count(len(others), 'file')} in another format than Parquet: {listing(others)}")
    partitions = _partitions(paths)
    return [ParquetPart(folder / path, quote(str(path)), own) for path, own in zip(paths, partitions, strict=True)]


def _files(root: Path, inside: Path, above: set[Path]) -> Iterator[Path]:
    """Yield a folder's files, except those that writers hide behind a dot or an underscore, such as _SUCCESS."""
    if (real := (root / inside).resolve()) in above:  # a link that leads back
        return
    for path in (root / inside).iterdir():
        if path.name.startswith(".") or (path.name.startswith("_") and "=" not in path.name):
            continue
        if path.is_dir():
            yield from _files(root, inside / path.name, above | {real})
        else:
            yield inside / path.name


def _natural_order(path: Path) -> list[Any]:
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def _is_part(path: Path) -> bool:
    """Return whether a file is a part. One that is named as Parquet always is, so that damage is never missed."""
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _partitions(paths: list[Path]) -> list[dict[str, Any]]:
    pairs = [[name.split("=", 1) for name in path.parent.parts if "=" in name] for path in paths]
    found = [{unquote(key): unquote(text) for key, text in own} for own in pairs]
    for path, own in zip(paths, found, strict=True):
        if list(own) != list(found[0]):
            raise InputError(
                f"{quote(str(path))} and {quote(str(paths[0]))} are partitioned by different columns; name the folder "
                "of one table"
            )
    kinds = {key: _kind_of({own[key] for own in found} - {_NULL}) for key in found[0]}
    return [{key: None if text == _NULL else kinds[key](text) for key, text in own.items()} for own in found]


def _kind_of(texts: set[str]) -> type:
    if all(map(_INTEGER.fullmatch, texts)):
        return int
    # Longer whole numbers are identifiers, which a float would round.
    is_float = all(_FLOAT.fullmatch(text) and (_INTEGER.fullmatch(text) or not text.isdigit()) for text in texts)
    return float if is_float else str
