"""Private modules that users' pickles name, and that no longer exist."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Public classes pickle under their public names, so only pickles of version 0.1.0 need this.
MOVED = {"sdgmm._clusters": ("Cluster", "RemoteCluster")}


class _Forwarder(ModuleType):
    def __init__(self, name: str, find: Callable[[str], Any]) -> None:
        super().__init__(name)
        self._find = find

    def __getattr__(self, name: str) -> Any:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return self._find(name)


def forward(find: Callable[[str], Any]) -> None:
    """Let each old module be imported, and have `find` look its names up."""
    for name in MOVED:
        sys.modules[name] = _Forwarder(name, find)
