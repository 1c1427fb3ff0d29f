"""The flags of `sdgmm study`. Each action is run by the module study_ACTION, which is imported only if it is chosen."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from importlib import import_module
from pathlib import Path

from sdgmm._cli.flags import table_flags, values


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, (summary, add_flags, examples) in _ACTIONS.items():
        action = actions.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog="example:" + "".join(f"\n  sdgmm study {name} {example}" for example in examples),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add_flags(action)


def run(arguments: Namespace) -> int:
    return int(import_module(f"sdgmm._cli.commands.study_{arguments.action}").run(arguments) or 0)


def _key_flags(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="gives NAME.key, to keep, and NAME.pem, to send to the others")


def _check_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", type=Path, help="the study file")
    add("--as", dest="party", metavar="NAME", help="the party whose notice to print; default: that of all owners")
    add("--data", metavar="FILE", help="that owner's table, to see what the study would take from it")
    add("--json", action="store_true", help="print one JSON object")
    table_flags.add_reading(parser)


def _run_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", type=Path, help="the study file")
    add("--as", dest="party", metavar="NAME", required=True, help="which party this is")
    add("--data", metavar="FILE", help="an owner's table")
    add("--approve", metavar="DIGEST", help="an owner's consent: the digest from `study check`, or its first 16 digits")
    add(
        "-o",
        "--output",
        metavar="FILE.json",
        help="the analyst's result; default: results.json, or in format 1 summary.json, if it is new",
    )
    add("--record", metavar="FILE", help="append what this party sends, and to whom, as lines of JSON")
    add("--proxy", metavar="URL", help="dial out through this HTTP proxy")
    add("--private-key", metavar="FILE", help="default: NAME.key beside the party's certificate")
    add("--listen", metavar="HOST:PORT", help="where to serve, if not at the listed address")
    add("--wait", metavar="SECONDS", type=values.seconds, help="for the others; default: an hour")
    add("--timeout", metavar="SECONDS", type=values.seconds, help="for the whole study")
    table_flags.add_reading(parser)


def _try_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="a study file that ends in .toml, or else a table for each owner")
    add("--data", metavar="NAME=FILE", action="append", help="with a study file, an owner's table; one for each owner")
    add("-o", "--output", metavar="FILE.json", help="keep the results, or the summary")
    add = parser.add_argument_group("without a study file").add_argument
    add("--formula", metavar="F", help="fit this model, in which text makes a category; default: the covariances")
    add("--family", metavar="NAME", help="linear, which is the default, logistic, poisson or cox")
    add("--key", metavar="COLUMN", help="match rows by this column, instead of by their order")
    add(
        "--split",
        choices=["observations", "variables"],
        help="whether the files hold different people, or different variables; default: as their columns suggest",
    )
    add("--template", metavar="STUDY.toml", help="keep the study file, to start a real one from")
    add("--collusion", metavar="X", type=values.positive, help="as in the study file")
    add("--min-observations", metavar="N", type=values.positive, help="as in the study file")
    add("--min-count", metavar="N", type=values.positive, help="as in the study file")
    table_flags.add_reading(parser)


def _show_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a study's result file, or its summary")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="FILE", help="draw the models as a forest plot, to a .png, .svg or .pdf file")
    add(
        "-o", "--output", metavar="FILE", help="write the tables to a .csv, .md or .html file, instead of printing them"
    )


_ACTIONS = {
    "key": ("write a party's private key and certificate, and overwrite nothing", _key_flags, ["hospital"]),
    "check": (
        "show what a study asks of its owners, and what it would take from a table, with no network",
        _check_flags,
        ["study.toml --as hospital --data hospital.csv"],
    ),
    "run": (
        "play all of one party's roles, until the study is done",
        _run_flags,
        [
            "study.toml --as hospital --data hospital.csv --approve 5f1c9a0e7b3d2468",
            "study.toml --as university -o results.json",
        ],
    ),
    "try": (
        "rehearse a study, with every party on this machine",
        _try_flags,
        [
            "study.toml --data north=north.csv --data south=south.csv",
            'north.csv south.csv --formula "disease ~ age + sex" --family logistic --template study.toml',
            "hospital.csv insurer.csv --key patient -o summary.json",
        ],
    ),
    "show": (
        "print a study's results, draw them, or write them as tables",
        _show_flags,
        ["results.json --plot forest.png -o tables.html"],
    ),
}
