"""Large blocks of memory that are used again, from batch to batch and from one pass of a job to the next.

The system clears every page of a fresh block, which took a fifth of a fast worker's time.
"""

import threading
import time
import weakref
from collections import deque

import numpy as np

from sdgmm.common.arrays import Array

# The allocator keeps smaller blocks by itself.
_LEAST_BYTES = 1 << 18
_IDLE_SECONDS = 2.0


class Recycler:
    """Lends blocks to any thread. A block comes back when its last view is gone, so nothing can still write to it.

    Before it makes a new block, it drops the idle ones that would take it past what the latest job has reserved.
    """

    def __init__(self, idle_seconds: float = _IDLE_SECONDS) -> None:
        self._idle_seconds = idle_seconds
        # A garbage collection may return a block while its thread holds the lock, so returning one takes no lock.
        self._returned: deque[Array] = deque()
        self._lock = threading.Lock()
        # Each idle block with the time when it was first seen idle, oldest first.
        self._idle: list[tuple[float, Array]] = []
        # Each loan with its size.
        self._lent: list[tuple[weakref.finalize[[Array], Array], int]] = []
        self._allowance = 0
        self._purpose: object = None
        self._sweeper: threading.Thread | None = None

    @property
    def idle_bytes(self) -> int:
        with self._lock:
            self._collect()
            return sum(len(block) for _, block in self._idle)

    def prepare_for(self, purpose: object, allowance: int) -> None:
        """Start a job that has reserved `allowance` bytes. Idle blocks stay only if the last had the same purpose."""
        with self._lock:
            self._collect()
            if purpose != self._purpose:
                self._idle.clear()
            self._purpose = purpose
            self._allowance = allowance

    def take(self, size: int) -> Array:
        """Return a vector of so many bytes, which may hold whatever an earlier job left there."""
        if size < _LEAST_BYTES:
            return np.empty(size, np.uint8)
        with self._lock:
            self._collect()
            block = self._find(size)
            # Through a memoryview, so that NumPy makes `loan`, and not `block`, the base of every view.
            loan = np.frombuffer(block.data, np.uint8, size)
            self._lent.append((weakref.finalize(loan, self._returned.append, block), size))
            if not (self._sweeper and self._sweeper.is_alive()):
                self._sweeper = threading.Thread(target=self._sweep, name="sdgmm-recycler", daemon=True)
                self._sweeper.start()
        return loan

    def _collect(self) -> None:
        self._lent = [(loan, size) for loan, size in self._lent if loan.alive]
        while self._returned:
            self._idle.append((time.monotonic(), self._returned.popleft()))

    def _find(self, size: int) -> Array:
        for at in reversed(range(len(self._idle))):
            if len(self._idle[at][1]) == size:
                return self._idle.pop(at)[1]
        held = size + sum(lent for _, lent in self._lent) + sum(len(block) for _, block in self._idle)
        while self._idle and held > self._allowance:
            held -= len(self._idle.pop(0)[1])
        return np.empty(size, np.uint8)

    def _sweep(self) -> None:
        """Drop the blocks that stay idle, until none is left or lent."""
        while True:
            time.sleep(self._idle_seconds / 2)
            with self._lock:
                busy = bool(self._lent)
                self._collect()
                self._idle = [each for each in self._idle if each[0] > time.monotonic() - self._idle_seconds]
                if not (busy or self._idle):
                    self._sweeper = None
                    return


RECYCLER = Recycler()
