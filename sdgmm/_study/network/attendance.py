"""An owner's line to the analyst: reaching it, waiting for the others, and saying why it leaves."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from sdgmm._study.network import peers
from sdgmm._study.network.failures import Broken, Disagreement, Violation
from sdgmm._study.network.line import UNSPECIFIED, Line
from sdgmm._study.network.peers import Network
from sdgmm._study.network.waiting import first_of
from sdgmm.common.errors import InputError, ProtocolError, QuorumError
from sdgmm.common.rpc.calls import abandon
from sdgmm.common.stubs import study_pb2 as pb

_POLL_SECONDS = 0.1
_SALT_BYTES = 32


class RuleRefusal(InputError):
    """An owner refuses under a rule of the study. The analyst is told `rule`, and the other parties nothing."""

    def __init__(self, message: str, rule: str = "") -> None:
        super().__init__(message)
        self.rule = rule


class _Late(QuorumError):
    """The owner has waited for the other parties as long as it was asked to."""


class Attendance:
    def __init__(self, net: Network) -> None:
        self._net = net
        self._analyst = net.terms.rules.analyst
        self._said = ""
        # The parties that the analyst last said it is waiting for.
        self._absent: list[str] = []

    def _reach(self) -> Awaitable[Line]:
        return self._net.reach(
            self._analyst, pb.Hello.ATTEND, lambda absent: self._waiting([self._analyst], absent.problem)
        )

    async def decline(self, error: InputError) -> None:
        """Tell the analyst, if it comes soon, that this owner cannot take part. Then raise the error."""
        with suppress(Broken, TimeoutError):
            await (await asyncio.wait_for(self._reach(), peers.LINGER_SECONDS)).end(UNSPECIFIED)
        raise error

    async def play(self, script: Callable[[Line, bytes], Awaitable[None]]) -> None:
        """Run the owner's script with its line and the run's salt, once all parties are there."""
        line = await self._reach()
        line.on_waiting = self._note_absent
        try:
            await first_of(script(line, await self._salt(line)), line.broken)
        except InputError as error:
            await line.end(UNSPECIFIED, private=error.rule if isinstance(error, RuleRefusal) else "")
            raise
        except (_Late, Disagreement, Violation) as error:
            await line.end(str(error))
            raise
        except ProtocolError as error:
            await line.end(f"it does not accept what {self._analyst} sent: {error}")
            raise Violation(self._analyst, error) from None
        finally:
            line.close()

    def _note_absent(self, names: Sequence[str]) -> None:
        self._absent = [name for name in self._net.terms.parties if name in names and name != self._net.own.name]
        if self._absent:
            self._waiting(self._absent)

    def _waiting(self, names: list[str], why: str = "") -> None:
        if (text := f"waiting for {', '.join(names)}{', which ' + why if why else ''}") != self._said:
            self._net.say(text)
            self._said = text

    async def _salt(self, line: Line) -> bytes:
        """The analyst does not wait long for spare workers, so they are no reason to leave."""
        terms = self._net.terms
        begin = asyncio.ensure_future(line.receive("begin"))
        try:
            while (await asyncio.wait([begin], timeout=_POLL_SECONDS))[1]:
                absent = set(self._absent)
                needed = absent & set(terms.owners) or len(set(terms.workers) - absent) <= 2 * terms.rules.collusion
                if needed and time.monotonic() > self._net.deadline:
                    raise _Late(f"{', '.join(self._absent)} did not come in time")
            return begin.result().begin.salt[:_SALT_BYTES]
        finally:
            abandon(begin)
