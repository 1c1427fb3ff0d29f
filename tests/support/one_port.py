"""A format 2 study on loopback in which only the analyst has an address."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from in_memory import write_study

import sdgmm
from sdgmm._study.network.transport import Transport
from sdgmm._study.terms import read_terms


@contextmanager
def reserved_port():
    """A server can take this port, but meanwhile the system gives it to nobody else."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


class OnePort:
    def __init__(self, folder, address, owners, **keys):
        self.address = address
        self.path = write_study(folder, owners, **keys)
        text = re.sub(r', "address" = "[^"]*"', "", self.path.read_text())
        self.path.write_text(text.replace('"university.pem"', f'"university.pem", "address" = "{address}"'))
        self.terms = read_terms(self.path)

    def play(self, name, data=None, **keywords):
        """Return the party's result, or its error."""
        try:
            return sdgmm.Study(self.path).run(name, data, approve=self.terms.digest.hex(), timeout=100, **keywords)
        except sdgmm.Error as error:
            return error

    def outcomes(self, data, names=None, **keywords):
        names = names or list(self.terms.parties)
        with ThreadPoolExecutor(len(names)) as threads:
            return dict(
                zip(names, threads.map(lambda name: self.play(name, data.get(name), **keywords), names), strict=True)
            )

    def results(self, data, names=None, **keywords):
        outcomes = self.outcomes(data, names, **keywords)
        results = outcomes.pop("university")
        assert isinstance(results, sdgmm.Results), (results, outcomes)
        assert set(outcomes.values()) == {None}, outcomes
        return results

    def transport(self, name, proxy=None):
        return Transport(self.terms, self.terms.parties[name], self.path.with_name(f"{name}.key").read_bytes(), proxy)
