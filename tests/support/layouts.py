"""The same matrix, laid out in memory in every way that NumPy allows."""

import numpy as np


def _unaligned(a):
    shifted = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    shifted[...] = a
    return shifted


def _odd_row_stride(a):
    records = np.zeros(len(a), [("row", a.dtype, a.shape[1:]), ("padding", np.uint8)])
    records["row"] = a
    return records["row"]


def _read_only(a):
    view = a.view()
    view.flags.writeable = False
    return view


LAYOUTS = {
    "little-endian": lambda a: a.astype(a.dtype.newbyteorder("<")).view(a.dtype.newbyteorder("<")),
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "unaligned": _unaligned,
    "odd row stride": _odd_row_stride,
    "column-major": np.asfortranarray,
    "rows backwards": lambda a: a[::-1].copy()[::-1],
    "columns backwards": lambda a: a[:, ::-1].copy()[:, ::-1],
    "every other row": lambda a: a.repeat(2, axis=0)[::2],
    "every other column": lambda a: a.repeat(2, axis=1)[:, ::2],
    "read-only": _read_only,
}
