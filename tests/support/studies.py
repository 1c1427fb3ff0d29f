"""A study on loopback, whose parties are threads of the test or processes."""

import json
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from processes import SDGMM

import sdgmm
from sdgmm._certificates import write_party_key


class Trial:
    """`parties` maps each name to its variables. The last party is the analyst, and the last `workers` are workers."""

    def __init__(self, folder, parties, workers=None, **rules):
        self.folder, self.path, self.names = folder, folder / "study.toml", list(parties)
        rules = {"format": 1, "name": "test", "split": "variables", "analyst": self.names[-1]} | rules
        text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in rules.items())
        with ExitStack() as stack:
            for name, variables in parties.items():
                write_party_key(folder, name)
                text += f'[parties.{name}]\ncertificate = "{name}.pem"\n'
                if name in self.names[-(workers or len(parties)) :]:
                    port = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                    text += f'address = "127.0.0.1:{port}"\nworker = true\n'
                if variables:
                    text += f"variables = {json.dumps(list(variables))}\n"
        self.path.write_text(text)

    def play(self, name, data=None, path=None, **keywords):
        """The party's result, or its error."""
        try:
            return sdgmm.Study(path or self.path).run(name, data, **{"timeout": 100} | keywords)
        except sdgmm.Error as error:
            return error

    def outcomes(self, data, names=None, **keywords):
        names = names or self.names
        with ThreadPoolExecutor(len(names)) as threads:
            results = threads.map(lambda name: self.play(name, data.get(name), **keywords), names)
            return dict(zip(names, results, strict=True))

    def summary(self, data):
        *others, summary = self.outcomes(data).values()
        assert others == [None] * len(others), (others, summary)
        assert isinstance(summary, sdgmm.Summary), summary
        return summary

    def process(self, name, *flags):
        command = [*SDGMM, "study", "run", "study.toml", "--as", name, *flags]
        return subprocess.Popen(command, cwd=self.folder, stderr=subprocess.PIPE, text=True)
