"""The ways in which another party can fail. Roles decide by these types, and never by the words of a message."""

from sdgmm.common.errors import QuorumError


class Broken(QuorumError):
    """The line to a party cannot be used any more. `problem` completes a sentence that begins with its name."""

    def __init__(self, party: str, problem: str) -> None:
        super().__init__(f"{party} {problem}")
        self.party = party
        self.problem = problem

    def __reduce__(self) -> tuple[type[QuorumError], tuple[str]]:
        return QuorumError, (str(self),)

    @property
    def for_others(self) -> str:
        """Return what the analyst may tell the other parties about it."""
        return str(self)


class Gone(Broken):
    """A party has fallen silent, or its connection has closed."""


class Absent(Gone):
    """A party cannot be reached now, and is worth dialling again."""


class Refused(Broken):
    """A party will not take the call, has another study file, or is not the party that the study lists."""


class Violation(Broken):
    """A party has sent something that the protocol does not allow."""

    def __init__(self, party: str, what: object) -> None:
        super().__init__(party, f"broke the protocol: {what}")


class Ended(Broken):
    """A party has ended the study and said why. `private` is for the analyst alone."""

    def __init__(self, party: str, public: str, private: str = "") -> None:
        super().__init__(party, f"ended the study: {private or public}")
        self._public = public

    @property
    def for_others(self) -> str:
        return f"{self.party} ended the study: {self._public}"


class Disagreement(Ended):
    """A worker has found that the owners were not all given the same values, which only a cheat brings about."""


class Cut(Exception):
    """A connection has failed. The text says how."""


class Denied(Exception):
    """This party refuses a call, and the study goes on."""
