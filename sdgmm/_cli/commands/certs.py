"""`sdgmm certs` writes the keys and certificates for mutual TLS."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sdgmm._certificates import LOOPBACK, ROLES, Authority, check_host, check_worker_folder
from sdgmm._cli.flags import values
from sdgmm.common.errors import InputError


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="gets ca/, master/, worker/ and client/; nothing is overwritten")
    add(
        "--host",
        metavar="NAME,...",
        action="append",
        default=[],
        help="by which the services are reached; loopback is added, except with --add-worker",
    )
    add("--add-worker", metavar="FOLDER", help="write only DIR/FOLDER, for one more worker with a key of its own")
    add("--days", metavar="N", type=values.positive, default=825, help="how long they are valid; default: %(default)s")


def run(arguments: Namespace) -> None:
    hosts = [check_host(host) for group in arguments.host for host in group.split(",")]
    name = arguments.add_worker
    if name is None:
        folders = {role: role for role in ROLES}
        hosts = [*hosts, *LOOPBACK]
    else:
        check_worker_folder(arguments.folder, name)
        folders = {name: "worker"}
        hosts = hosts or list(LOOPBACK)
    try:
        authority = Authority.open(arguments.folder, print, create=name is None)
        for folder, role in folders.items():
            written = authority.issue(arguments.folder / folder, role, hosts, min(arguments.days, 36500))
            print(f"{'wrote' if written else 'kept'} {arguments.folder / folder}: all that a {role}'s machine needs")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot write certificates to {error.filename}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"a key or certificate in {arguments.folder} is damaged; use an empty folder") from None
