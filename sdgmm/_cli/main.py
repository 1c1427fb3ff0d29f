"""Choose a command, and turn whatever ends it into an exit status."""

import argparse
import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import ExitStack
from importlib import import_module
from typing import NamedTuple

from sdgmm.common import VERSION
from sdgmm.common.errors import Error, InputError, PlanError


class Command(NamedTuple):
    # Imported only when it is chosen, so that a worker never loads the master.
    module: str
    summary: str
    example: str


COMMANDS = {
    "gram": Command("matrices", "the Gram matrix of a file's variables", "gram data.csv --local 9 -o gram.npy"),
    "cov": Command("matrices", "the covariance matrix of a file's variables", "cov data.xlsx --exclude id,year"),
    "corr": Command("matrices", "the correlations of a file's variables", "corr data.csv --plot correlations.png"),
    "pca": Command(
        "pca", "the principal components of a file's variables", "pca data.csv --standardize --components 2"
    ),
    "regress": Command(
        "regress", "a least-squares fit of one variable to the others", "regress data.csv --target price"
    ),
    "grm": Command("grm", "the genetic relationship matrix of a PLINK fileset", "grm cohort --out cohort --pca 10"),
    "study": Command("study", "several owners' joint statistics", "study try hospital.csv insurer.csv --key patient"),
    "worker": Command("worker", "serve as a worker", "worker --listen 0.0.0.0:50051 --tls certs"),
    "master": Command("master", "serve as a master", "master --workers w1:50051,w2:50051,w3:50051 --tls certs"),
    "certs": Command("certs", "write certificates for mutual TLS", "certs certs --host master.example,w1,w2,w3"),
    "status": Command("status", "each worker's health, kernel and limits", "status --master localhost:50050"),
    "plan": Command("plan", "what a job would cost", "plan --shape 500x100000 --workers 9 --stragglers 1"),
    "compare": Command("compare", "the schemes side by side, in measured bytes", "compare --local 17 --plot out.png"),
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "sdgmm",
        description="Gram matrices, covariance, regression and PCA from workers that learn nothing about the data.",
        epilog="example:\n  sdgmm gram data.csv\n\nEach command has its own --help.",
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"sdgmm {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (module, summary, example) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  sdgmm {example}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        if name == chosen:
            import_module(f"sdgmm._cli.commands.{module}").configure(command)
    return parser


def _run() -> int:
    parser = _parser(sys.argv[1] if len(sys.argv) > 1 else None)
    gc.freeze()  # the modules stay until the end, so no collection need look at them, nor the one at exit
    arguments = parser.parse_args()
    if not arguments.command:
        parser.print_help(sys.stderr)
        return 2
    logging.getLogger("sdgmm").setLevel(getattr(arguments, "log_level", "info").upper())
    with ExitStack() as stack:
        if hasattr(arguments, "progress"):  # it runs a job, whose kept passes must outlast the writing of its output
            stack.enter_context(import_module("sdgmm._cli.flags.job_flags").long_job(arguments))
        status = import_module(f"sdgmm._cli.commands.{COMMANDS[arguments.command].module}").run(arguments)
    sys.stdout.flush()
    return int(status or 0)


def main() -> int:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own lines only repeat what our errors say
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    warnings.formatwarning = lambda message, *_, **__: f"sdgmm: warning: {message}\n"
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that half-written files are removed
    try:
        return _run()
    except Error as error:
        print(f"sdgmm: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError | PlanError) else 1
    except MemoryError:
        print("sdgmm: error: this machine ran out of memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sdgmm: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 128 + signal.SIGPIPE
