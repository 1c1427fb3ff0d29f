"""sdgmm study try"""

import json
import re
import socket
import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdgmm._certificates import write_party_key
from sdgmm._cli.flags import table_flags, values
from sdgmm._cli.results import console, output
from sdgmm._running import files
from sdgmm._study.network.peers import LINGER_SECONDS
from sdgmm._study.summary import Summary, covariance
from sdgmm._study.terms import read_terms
from sdgmm._tables import read_table
from sdgmm._tables.wording import discreetly, listing
from sdgmm.common.errors import InputError

_ANALYST = "analyst"
_RULES = ("key", "collusion", "min_observations", "min_count")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="a table for each owner, with the same variables or with different ones",
    )
    add("--key", metavar="COLUMN", help="match rows by this column, instead of by their order")
    add("-o", "--output", metavar="SUMMARY.json", help="keep the summary; without it, the covariances are printed")
    add("--template", metavar="STUDY.toml", help="keep the study file, to start a real one from")
    add("--collusion", metavar="X", type=values.positive, help="as in the study file")
    add("--min-observations", metavar="N", type=values.positive, help="as in the study file")
    add("--min-count", metavar="N", type=values.positive, help="as in the study file")
    table_flags.add_reading(parser)


def run(arguments: Namespace) -> int:
    if len(arguments.files) < 2 or "-" in arguments.files:
        raise InputError("name at least two files, one for each owner")
    for name, suffix in ((arguments.output, ".json"), (arguments.template, ".toml")):
        if name:
            files.check_writable(name, (suffix,))
    owners = _owners(arguments.files)
    text = _study_file({name: _variables(path, arguments) for name, path in owners.items()}, arguments)
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder, "study.toml")).write_text(text, encoding="utf-8")
        parties = re.findall(r"^\[parties\.(.+)\]$", text, re.MULTILINE)
        for name in parties:
            write_party_key(Path(folder), name)
        read_terms(study)
        if arguments.template:
            with files.whole_file(arguments.template, text=True) as file:
                file.write(text)
        console.notice("every party runs on this machine, so this hides nothing from it")
        kept = arguments.output or str(Path(folder, "summary.json"))
        flags = {name: [f"--output={kept}"] if name == _ANALYST else [] for name in parties}
        flags |= {name: [f"--data={path}", *table_flags.as_flags(arguments)] for name, path in owners.items()}
        if status := _run_parties(study, flags):
            return status
        if not arguments.output:
            summary = Summary.load(kept)
            output.write_matrix(
                output.Result(covariance(summary, 1), summary.variables, summary.variables, {}), sys.stdout
            )
    return 0


def _owners(paths: list[str]) -> dict[str, str]:
    names = [re.sub(r"[^A-Za-z0-9_-]", "", Path(path).name.partition(".")[0]).lstrip("_-")[:40] for path in paths]
    if len({name.lower() for name in names}) < len(names) or any(
        re.fullmatch(r"analyst|helper\d+|", n.lower()) for n in names
    ):
        names = [f"owner{number + 1}" for number in range(len(paths))]
    return dict(zip(names, paths, strict=True))


def _variables(path: str, arguments: Namespace) -> list[str]:
    reading = replace(table_flags.reading(arguments), missing="pairwise", key=arguments.key)
    with discreetly():
        return read_table(path, reading, console.notice, lambda *_: None).names


def _study_file(owners: dict[str, list[str]], arguments: Namespace) -> str:
    same = len({frozenset(variables) for variables in owners.values()}) == 1
    uses = Counter(name for variables in owners.values() for name in variables)
    if not same and (shared := [name for name, count in uses.items() if count > 1]):
        raise InputError(
            f"several files have {listing(shared)}; give --key for a column that matches rows, and rename any others"
        )
    if same and arguments.key:
        console.notice(
            "warning: the files have the same variables, so their rows are stacked and not matched. --key only leaves "
            "that column out, and someone who is in two files counts twice"
        )
    rules = {rule: value for rule in _RULES if (value := getattr(arguments, rule)) and not (same and rule == "key")}
    split = "observations" if same else "variables"
    tables: dict[str, dict[str, Any]] = {
        "": {"format": 1, "name": "trial", "split": split, "analyst": _ANALYST} | rules
    }
    workers = 2 * (arguments.collusion or 1) + 1
    helpers = [f"helper{number + 1}" for number in range(workers - len(owners) - 1)]
    with ExitStack() as stack:
        for at, name in enumerate([_ANALYST, *owners, *helpers]):
            party: dict[str, Any] = {"certificate": f"{name}.pem"}
            if at < workers:
                port = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                party |= {"address": f"127.0.0.1:{port}", "worker": True}
            tables[f"\n[parties.{name}]\n"] = party | ({"variables": owners[name]} if name in owners else {})
    return "".join(
        title + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        for title, table in tables.items()
    )


def _run_parties(study: Path, flags: dict[str, list[str]]) -> int:
    def follow(name: str, process: "subprocess.Popen[str]") -> int:
        for line in process.stderr or ():
            sys.stderr.write(f"{name}: {line.removeprefix('sdgmm: ')}")
        return process.wait()

    with ThreadPoolExecutor(len(flags)) as threads, ExitStack() as stack:
        following = []
        for name, own in flags.items():
            command = [sys.executable, "-P", "-m", "sdgmm", "study", "run", str(study), "--as", name, *own]
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
            stack.callback(process.kill)
            following.append(threads.submit(follow, name, process))
        for finished in as_completed(following):
            if finished.result():  # the others hear of it, unless it failed before it could tell them
                wait(following, timeout=LINGER_SECONDS)
                break
    return max(max(each.result(), 0) for each in following) or int(any(each.result() for each in following))
