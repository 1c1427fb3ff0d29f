"""The command `sdgmm study key`, which writes a party's key and certificate."""

from argparse import Namespace
from pathlib import Path

from sdgmm._certificates import write_party_key
from sdgmm._study.terms import NAME
from sdgmm.common.errors import InputError


def run(arguments: Namespace) -> None:
    name = arguments.name
    if not NAME.fullmatch(name):
        raise InputError(f"a party's name has up to 40 letters, digits, - and _, unlike {name!r}")
    fingerprint = write_party_key(Path(), name)
    print(f"wrote {name}.key: keep it on this machine")
    print(f"wrote {name}.pem: send it to the other parties, and have them confirm its fingerprint, {fingerprint}")
