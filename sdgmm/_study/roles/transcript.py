"""The running hash of all that must be the same for every owner, and the note that opens a round with it."""

import hashlib

import numpy as np

from sdgmm._study.network.line import Line
from sdgmm._study.rounds.plan import ProductShape
from sdgmm.common.arrays import Array, Bytes, as_bytes
from sdgmm.common.stubs import study_pb2 as pb


class Transcript:
    def __init__(self, salt: bytes, rows: bytes = b"") -> None:
        """`rows` is an owner's hash of the rows that take part."""
        self._hash = hashlib.sha256(b"sdgmm study: transcript\0")
        self._rows = rows
        self._rounds = 0
        self.add(salt)

    def add(self, data: Bytes) -> None:
        self._hash.update(hashlib.sha256(data).digest())

    def _next(self) -> pb.Round:
        self._rounds += 1
        return pb.Round(agreement=self._hash.digest(), number=self._rounds, rows=self._rows)

    def sum_round(self, entries: int, *, counts: bool = False) -> pb.Round:
        header = self._next()
        header.sum.CopyFrom(pb.Sum(entries=entries, counts=counts))
        return header

    def product_round(self, shape: ProductShape) -> pb.Round:
        header = self._next()
        header.product.CopyFrom(pb.Product(left=shape.left, right=shape.right, columns=shape.columns, bits=shape.bits))
        return header


async def send_numbers(line: Line, numbers: Array) -> None:
    await line.send(pb.Note(numbers=pb.Numbers(count=len(numbers))), [as_bytes(numbers.astype("<f8"))])


async def receive_numbers(line: Line, count: int) -> Array:
    if (await line.receive("numbers")).numbers.count != count:
        raise line.violation("it sent another count of numbers than the analysis has")
    numbers = np.frombuffer(await line.receive_bytes(8 * count), "<f8").astype(float)
    if not np.isfinite(numbers).all():
        raise line.violation("it sent a number that is not finite")
    return numbers
