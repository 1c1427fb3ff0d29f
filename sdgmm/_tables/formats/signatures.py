"""Tell a file's format from its first bytes."""

import re
from typing import IO

from sdgmm.common.errors import InputError

COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00", "zip": rb"PK\x03\x04"}
_FORMATS = {
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\x00-\x1f]",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    # MATLAB's files are HDF5 too, but hold each matrix transposed.
    "hdf5": rb"(?s)(?!MATLAB)(.{512}|.{1024}|.{2048})?\x89HDF",
}
_NUMBER = rb"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_FOREIGN = {
    "a PDF document": rb"%PDF-",
    "a Python pickle, which is never loaded": rb"\x80[\x02-\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00|\xff{4}..\x00\x00",
    "a Stata file": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SPSS file": rb"\$FL[23]|(?s:.{0,200})ASCII SPSS PORT FILE",
    "an R data file": rb"RD[AXB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "an SQLite database": rb"SQLite format 3\x00",
    "a PLINK .bed file, which `sdgmm grm` reads": rb"\x6c\x1b[\x00\x01]",
    "a VCF file": rb"##fileformat=VCF",
    "a FITS file": rb"SIMPLE  = ",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
    "a tar archive": rb"(?s).{257}ustar",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "in MatrixMarket format": rb"(?i)(\xef\xbb\xbf)?\s*%%?MatrixMarket",
    "JSON": rb'\s*(\{\s*"|\[\s*[\[{])',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|table)",
}
_LIBSVM = re.compile(rb"%b(?:,%b)*(?:[ \t]+qid:\d+)?((?:[ \t]+(?:0|[1-9]\d*):%b)*)[ \t]*(?:#.*)?" % ((_NUMBER,) * 3))
_START = 4096


def start_of(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(_START)
    file.seek(0)
    return start


def match(signatures: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, signature in signatures.items() if re.match(signature, start)), None)


def format_of(file: IO[bytes]) -> str:
    if not (start := start_of(file)):
        raise InputError("the file is empty; check the step that wrote it")
    if own := match(_FORMATS, start):
        return own
    if foreign := match(_FOREIGN, start) or ("in libsvm format" if _is_libsvm(start) else None):
        raise InputError(f"the file is {foreign}; save the table as CSV, .xlsx, Parquet or .npy")
    return "text"


def _is_libsvm(start: bytes) -> bool:
    """Return whether every line is a label followed by pairs of index:value, as in LIBSVM's format."""
    if len(start) == _START:
        start = start[: max(start.rfind(b" "), start.rfind(b"\n"), 0)]
    lines = [line.strip() for line in start.removeprefix(b"\xef\xbb\xbf").splitlines()]
    found = [_LIBSVM.fullmatch(line) for line in lines if line and not line.startswith(b"#")]
    return all(found) and any(each and each[1] for each in found)
