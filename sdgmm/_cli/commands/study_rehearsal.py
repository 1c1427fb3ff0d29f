"""Run all parties of a study as processes on this machine, with keys, addresses and consent made up for the purpose."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sdgmm._certificates import write_party_key
from sdgmm._cli.results import console
from sdgmm._running.processes import BLAS_THREADS
from sdgmm._study.network.peers import LINGER_SECONDS
from sdgmm._study.terms import NAME, read_terms
from sdgmm._study.terms.reading import MOST_PARTIES, terms_of
from sdgmm._study.terms.writing import as_toml


class Rehearsal:
    """A checked copy of a study, in a folder of its own. Its ports are held until `stack` closes or it is run."""

    def __init__(self, document: dict[str, Any], folder: Path, stack: ExitStack) -> None:
        self._ports = stack.enter_context(ExitStack())
        parties = document.get("parties")
        # Whatever is malformed stays as it is, for `terms_of` to explain.
        if isinstance(parties, dict) and len(parties) <= MOST_PARTIES:
            analyst = document.get("analyst")
            own = {name: self._party(name, table, name == analyst, folder) for name, table in parties.items()}
            document = document | {"parties": own}
        terms_of(document, folder)
        self.text = as_toml(document)
        self._path = folder / "study.toml"
        self._path.write_text(self.text, encoding="utf-8")
        self.terms = read_terms(self._path)

    def _party(self, name: str, table: Any, is_analyst: bool, folder: Path) -> Any:
        if not (isinstance(table, dict) and NAME.fullmatch(name)):
            return table
        write_party_key(folder, name)
        own = {"certificate": f"{name}.pem"}
        if is_analyst or table.get("worker") is True:
            port = self._ports.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            own["address"] = f"127.0.0.1:{port}"
        return own | {key: value for key, value in table.items() if key not in ("certificate", "address")}

    def run(self, data: dict[str, str], reading_flags: list[str], output: str) -> int:
        """Run the study on each owner's file, and return the exit status."""
        console.notice("every party runs on this machine, so this hides nothing from it")
        flags: dict[str, list[str]] = {name: [] for name in self.terms.parties}
        flags[self.terms.rules.analyst].append(f"--output={output}")
        for name, path in data.items():
            flags[name] += [f"--data={path}", f"--approve={self.terms.digest.hex()}", *reading_flags]
        self._ports.close()
        return _run_parties(self._path, flags)


def _run_parties(study: Path, flags: dict[str, list[str]]) -> int:
    def follow(name: str, process: "subprocess.Popen[str]") -> int:
        for line in process.stderr or ():
            sys.stderr.write(f"{name}: {line.removeprefix('sdgmm: ')}")
        return process.wait()

    # The parties fill the cores already, and their BLAS threads would only wait for each other.
    environment = dict.fromkeys(BLAS_THREADS, "1") | dict(os.environ)
    with ThreadPoolExecutor(len(flags)) as threads, ExitStack() as stack:
        following = []
        for name, own in flags.items():
            command = [sys.executable, "-P", "-m", "sdgmm", "study", "run", str(study), "--as", name, *own]
            process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
            )
            stack.callback(process.kill)
            following.append(threads.submit(follow, name, process))
        for finished in as_completed(following):
            if finished.result():  # the others hear of it, unless it failed before it could tell them
                wait(following, timeout=LINGER_SECONDS)
                break
    return max(max(each.result(), 0) for each in following) or int(any(each.result() for each in following))
