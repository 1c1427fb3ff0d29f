"""The command `sdgmm study try`, which rehearses a study with every party on this machine."""

import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from sdgmm._cli.commands.study_draft import draft
from sdgmm._cli.commands.study_rehearsal import Rehearsal
from sdgmm._cli.flags import table_flags
from sdgmm._cli.results import console, output
from sdgmm._running import files
from sdgmm._study.results import load_either
from sdgmm._study.summary import Summary, covariance
from sdgmm._study.terms import Terms
from sdgmm._study.terms.checks import suggestion
from sdgmm._study.terms.reading import errors_naming, read_document
from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError

_WITHOUT_A_STUDY_FILE = ("formula", "family", "key", "split", "template", "collusion", "min_observations", "min_count")


def run(arguments: Namespace) -> int:
    for name, suffix in ((arguments.output, ".json"), (arguments.template, ".toml")):
        if name:
            files.check_writable(name, (suffix,))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if any(name.lower().endswith(".toml") for name in arguments.files):
            return _try_study_file(arguments, folder, stack)
        return _try_tables(arguments, folder, stack)


def _try_study_file(arguments: Namespace, folder: Path, stack: ExitStack) -> int:
    if len(arguments.files) > 1:
        raise InputError("with a study file, give each owner's table as --data NAME=FILE")
    if flag := next((name for name in _WITHOUT_A_STUDY_FILE if getattr(arguments, name)), None):
        raise InputError(
            f"--{flag.replace('_', '-')} does not go with a study file, which is rehearsed as it is written"
        )
    path = Path(arguments.files[0])
    with errors_naming(path):
        rehearsal = Rehearsal(read_document(path), folder, stack)
    data = _data_of(rehearsal.terms, arguments.data or [])
    console.notice(_pairing_of(rehearsal.terms))
    return _print_results(rehearsal, data, arguments, folder)


def _data_of(terms: Terms, entries: list[str]) -> dict[str, str]:
    data: dict[str, str] = {}
    for entry in entries:
        name, _, path = entry.partition("=")
        if path in ("", "-"):
            raise InputError(f"--data takes an owner and its file, as in --data {terms.owners[0]}=table.csv")
        if name not in terms.owners:
            raise InputError(f"the study has no owner {quote(name)}; {suggestion(name, terms.owners)}")
        if name in data:
            raise InputError(f"--data names {name} twice; an owner has one table")
        if not Path(path).exists():
            raise InputError(f"cannot read {path}: there is no such file; check the path")
        data[name] = path
    if absent := [name for name in terms.owners if name not in data]:
        raise InputError(f"each owner needs its table; add {' '.join(f'--data {name}=FILE' for name in absent)}")
    return data


def _pairing_of(terms: Terms) -> str:
    if not terms.rules.by_variables:
        return "split by observations, as the study file says: rows are stacked, and none are paired"
    key = ", ".join(map(quote, terms.rules.key))
    pairing = f"matched by {key}" if key else "paired by their order in the files, since it has no key"
    return f"split by variables, as the study file says: rows are {pairing}"


def _try_tables(arguments: Namespace, folder: Path, stack: ExitStack) -> int:
    if len(arguments.files) < 2 or "-" in arguments.files:
        raise InputError("name at least two files, one for each owner, or a study file that ends in .toml")
    if arguments.data:
        raise InputError("--data goes with a study file that ends in .toml; without one, only name the tables")
    if arguments.family and not arguments.formula:
        raise InputError("--family needs --formula, such as 'disease ~ age + sex'")
    document, data = draft(arguments)
    rehearsal = Rehearsal(document, folder, stack)
    if arguments.template:
        with files.whole_file(arguments.template, text=True) as file:
            file.write(rehearsal.text)
    if arguments.formula:
        return _print_results(rehearsal, data, arguments, folder)
    # Format 2 serves only files that spell their names differently, and what is kept is still a format 1 summary.
    direct = arguments.output if rehearsal.terms.format == 1 else None
    kept = direct or str(folder / "summary.json")
    if (status := rehearsal.run(data, table_flags.as_flags(arguments), kept)) or direct:
        return status
    summary = Summary.load(kept)
    if arguments.output:
        summary.save(arguments.output)
        console.notice(f"wrote {arguments.output}")
    else:
        output.write_matrix(output.Result(covariance(summary, 1), summary.variables, summary.variables, {}), sys.stdout)
    return 0


def _print_results(rehearsal: Rehearsal, data: dict[str, str], arguments: Namespace, folder: Path) -> int:
    kept = arguments.output or str(folder / "results.json")
    if not (status := rehearsal.run(data, table_flags.as_flags(arguments), kept)):
        print(load_either(kept))
    return status
