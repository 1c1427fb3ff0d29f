"""Give a public class the name `sdgmm.NAME`, without hiding the file that defines it."""

from typing import Any, Self, TypeVar

T = TypeVar("T", bound=type)

_PACKAGE = "sdgmm"


class _PublicModuleName(str):
    """The text "sdgmm", which as a key of `sys.modules` finds the module that defines a class.

    Python has one attribute, `__module__`, for two purposes. Tracebacks and pickles write it out, and must get the
    public name. `inspect.getsource` and `typing.get_type_hints` look it up, and must get the private module.
    """

    _home: str

    def __new__(cls, home: str) -> Self:
        name = super().__new__(cls, _PACKAGE)
        name._home = home
        return name

    def __hash__(self) -> int:
        return hash(self._home)

    def __eq__(self, other: object) -> bool:
        return other in (_PACKAGE, self._home)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (_PACKAGE,)


def public(kind: T) -> T:
    """Name the class `sdgmm.NAME` in pickles and tracebacks, so that its file is free to move."""
    first_line = vars(kind).get("__firstlineno__")
    kind.__module__ = _PublicModuleName(kind.__module__)
    if first_line is not None:  # Python 3.13 needs it to find the source, and drops it when `__module__` is set
        setattr(kind, "__firstlineno__", first_line)  # noqa: B010
    return kind
