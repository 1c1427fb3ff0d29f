"""The errors that users see. A message names the cause, and says what to do where there is something to do."""

from sdgmm.common.naming import public


@public
class Error(Exception):
    """The base of every error that sdgmm raises."""


@public
class InputError(Error, ValueError):
    """The data, a file or an option cannot be used."""


@public
class PlanError(Error, ValueError):
    """No scheme can do what was asked with these workers."""


@public
class QuorumError(Error):
    """Too few workers gave a correct answer, or the timeout passed. The message says what happened to each."""


class ProtocolError(Error):
    """A peer sent a message that the protocol does not allow. The text never quotes the message."""


class LimitError(Error):
    """A well-formed request exceeds one of a service's limits."""


def count_of(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
