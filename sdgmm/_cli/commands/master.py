"""`sdgmm master` serves as a master for remote clients."""

from argparse import ArgumentParser, Namespace

from sdgmm._cli.flags import values
from sdgmm.common.errors import InputError
from sdgmm.common.rpc.channels import Security
from sdgmm.common.rpc.serving import Running
from sdgmm.master.fleet.roster import Roster
from sdgmm.master.job import JOBS_AT_ONCE, Master
from sdgmm.master.options import rate
from sdgmm.master.remote.service import MasterService


def configure(parser: ArgumentParser) -> None:
    values.add_listening(parser, 50050)
    add = parser.add_argument
    add(
        "--workers",
        metavar="A,B,...",
        default=values.environment("WORKERS"),
        help="as [pool:]HOST:PORT; + joins one operator's machines (SDGMM_WORKERS)",
    )
    add("--max-jobs", metavar="N", type=values.positive, default=JOBS_AT_ONCE, help="at once; default: %(default)s")
    add("--max-input", metavar="SIZE", type=values.size, help="of one job, such as 10G; default: the room in TMPDIR")
    add("--uplink", metavar="RATE", help="the most that all jobs together send in a second, such as 100Mbit")


def run(arguments: Namespace) -> None:
    if not arguments.workers:
        raise InputError("a master needs workers; name them with --workers HOST:PORT,...")
    security = Security.of("master", arguments.tls, arguments.insecure)
    master = Master([address.strip() for address in arguments.workers.split(",")], security)
    uplink = None if arguments.uplink is None else rate(arguments.uplink)
    service = MasterService(master, arguments.max_jobs, arguments.max_input, uplink)
    if arguments.metrics_listen:
        _serve_metrics(service, master, arguments.metrics_listen)
    running = Running(service.service, arguments.listen, security, arguments.health_listen)
    running.serve_until_signal(
        f"master listening on {running.address} ({security}); workers {arguments.workers}, jobs {arguments.max_jobs}"
    )


def _serve_metrics(service: MasterService, master: Master, address: str) -> None:
    from sdgmm.common.rpc.metrics import Metrics

    metrics = Metrics(service.gate)
    upload = metrics.counter("sdgmm_upload_bytes", "Bytes sent to workers.")
    download = metrics.counter("sdgmm_download_bytes", "Bytes received from workers.")
    lost = metrics.counter("sdgmm_workers_lost", "Machines that a job could not reach or gave up on.")
    rejected = metrics.counter("sdgmm_workers_rejected", "Machines that sent a job a wrong or malformed answer.")

    def count(roster: Roster) -> None:
        upload.inc(roster.uploads.total())
        download.inc(roster.downloads.total())
        for failure in roster.lost.values():
            (rejected if failure.misbehaved else lost).inc()

    master.on_ending = count
    metrics.serve(address)
