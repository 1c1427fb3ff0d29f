"""The largest files that are read. docs/files.md states each limit."""

LINE_BYTES = 64 << 20
COLUMNS = 1_000_000
# Compressed data may grow to this many bytes, or by this factor, whichever is more.
UNPACKED_BYTES = 256 << 20
UNPACKED_RATIO = 250
# A workbook is loaded whole, and each sheet as a full rectangle.
WORKBOOK_BYTES = 2 << 30
SHEET_CELLS = 50_000_000
# Each variable gets a name, and a small HDF5 or Zarr file can declare any shape.
STORED_VARIABLES = 20_000_000
