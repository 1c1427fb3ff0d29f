"""A limit on what a master sends to all its workers together."""

from sdgmm.common.rpc.framing import DATA_BYTES

# A message takes the link for about this long, so that the workers take turns.
_TURN_SECONDS = 0.02
# Time that the link stood idle, up to this much, may be made up for: timers fire late.
_SLACK_SECONDS = 0.005


class Uplink:
    """One queue for all of a master's jobs that have a limit. Only the network loop uses it."""

    def __init__(self) -> None:
        self._free = float("-inf")

    def reserve(self, size: int, rate: float, now: float) -> float:
        """Queue `size` bytes on the link, and return the time at which they will have passed it."""
        self._free = max(self._free, now - _SLACK_SECONDS) + size / rate
        return self._free


def message_bytes(rate: float | None) -> int:
    """Return how large a message of data should be on a link of this rate."""
    return DATA_BYTES if rate is None else int(min(DATA_BYTES, max(1024, rate * _TURN_SECONDS)))
