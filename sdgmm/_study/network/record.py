"""A party's own record of what it sent, to whom, and at which coefficients, as lines of JSON."""

import json
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from sdgmm.common.errors import InputError


class Record:
    """An entry is written before what it describes is sent. It holds no share, no key and no row."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._path = path
        self._append("")

    def note(self, sent: str, to: Sequence[str], **details: Any) -> None:
        if self._path is not None:
            entry = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "sent": sent, "to": list(to)}
            self._append(json.dumps(entry | details) + "\n")

    def _append(self, text: str) -> None:
        if self._path is None:
            return
        try:
            with open(
                self._path, "a", encoding="utf-8", opener=lambda path, flags: os.open(path, flags, 0o600)
            ) as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"cannot append to the record {self._path}: {error.strerror}") from None
