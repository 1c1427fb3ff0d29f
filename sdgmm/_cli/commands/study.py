"""sdgmm study key, run and try"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sdgmm._certificates import write_party_key
from sdgmm._cli.commands import study_show, study_try
from sdgmm._cli.flags import table_flags, values
from sdgmm._cli.results import console
from sdgmm._running import files
from sdgmm._study.roles.party import WAIT_SECONDS, Settings, play
from sdgmm._study.summary import Summary
from sdgmm._study.terms import NAME, read_terms
from sdgmm.common.errors import InputError


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> ArgumentParser:
        return actions.add_parser(name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False)

    key = action("key", "write a party's private key and certificate, and overwrite nothing")
    key.add_argument("name", metavar="NAME", help="gives NAME.key, to keep, and NAME.pem, to send to the others")

    playing = action("run", "play all of one party's roles, until the study is done")
    add = playing.add_argument
    add("study", metavar="STUDY", type=Path, help="the study file")
    add("--as", dest="party", metavar="NAME", required=True, help="which party this is")
    add("--data", metavar="FILE", help="an owner's table")
    add("-o", "--output", metavar="SUMMARY.json", help="the analyst's result; default: summary.json, if it is new")
    add("--private-key", metavar="FILE", help="default: NAME.key beside the party's certificate")
    add("--listen", metavar="HOST:PORT", help="where to serve, if not at the listed address")
    add("--wait", metavar="SECONDS", type=values.seconds, default=WAIT_SECONDS, help="for the others; default: an hour")
    add("--timeout", metavar="SECONDS", type=values.seconds, help="for the whole study")
    table_flags.add_reading(playing)

    study_try.configure(action("try", "run a study of some files, with every party on this machine"))
    study_show.add_parser(actions)


def run(arguments: Namespace) -> int | None:
    if arguments.action == "try":
        return study_try.run(arguments)
    if arguments.action == "show":
        study_show.run(arguments)
    elif arguments.action == "key":
        _write_key(arguments.name)
    else:
        _play(arguments)
    return None


def _write_key(name: str) -> None:
    if not NAME.fullmatch(name):
        raise InputError(f"a party's name has up to 40 letters, digits, - and _, unlike {name!r}")
    fingerprint = write_party_key(Path(), name)
    print(f"wrote {name}.key: keep it on this machine")
    print(f"wrote {name}.pem: send it to the other parties, and have them confirm its fingerprint, {fingerprint}")


def _play(arguments: Namespace) -> None:
    terms, output = read_terms(arguments.study), arguments.output
    if arguments.party == terms.rules.analyst:
        if output is None and Path(output := "summary.json").exists():
            raise InputError(f"{output} exists; name the summary with -o")
        files.check_writable(output, (".json",), arguments.data)
    elif output and arguments.party in terms.parties:
        raise InputError(f"only the analyst, {terms.rules.analyst}, gets a summary; leave out -o")

    def keep(summary: Summary) -> None:
        summary.save(output)
        console.notice(f"wrote {output}: {len(summary.variables):,} variables, {summary.observations:,} observations")

    place = arguments.private_key, arguments.listen, arguments.wait, arguments.timeout
    play(terms, arguments.party, arguments.data, Settings(*place, reading=table_flags.reading(arguments)), keep)
    console.notice("the study is done")
