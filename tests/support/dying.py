"""The command line, killed at a chosen point: python dying.py WHERE COUNT ARGUMENTS...

It sends itself SIGKILL at the COUNTth time that it comes to WHERE, so no test depends on how fast the machine is.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

from sdgmm._cli.main import main
from sdgmm._running import files
from sdgmm.master.fleet.link import Link
from sdgmm.master.shares import resume_folder
from sdgmm.master.shares.ledger import Ledger

where = sys.argv.pop(1)
count = int(sys.argv.pop(1))
visits = itertools.count(1)


def visit():
    if next(visits) == count:
        os.kill(os.getpid(), signal.SIGKILL)


def before(owner, name):
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **keywords: visit() or original(*arguments, **keywords))


def halfway(body):
    for piece in body:
        yield piece[: len(piece) // 2]
        visit()
        yield piece[len(piece) // 2 :]


if where == "keeping":
    write = resume_folder.write
    resume_folder.write = lambda path, header, body: write(path, header, halfway(body))
else:
    places = {"sending": (Link, "send"), "renaming": (Path, "replace"), "result": (Ledger, "_band")}
    before(*(places | {"output": (files, "_name")})[where])
sys.exit(main())
