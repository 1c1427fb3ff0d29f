"""Real service processes for tests."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

SDGMM = [sys.executable, "-m", "sdgmm"]
LIAR = [sys.executable, str(Path(__file__).with_name("liars.py"))]


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


def cli(*arguments, **options):
    return subprocess.run([*SDGMM, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)


class Service:
    """Starts at once. `address` waits until it listens."""

    def __init__(self, command, **options):
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115 (closed by stop)
        self.process = subprocess.Popen(list(map(str, command)), stderr=self._log, **options)
        self.pid = self.process.pid

    @property
    def log(self):
        return Path(self._log.name).read_text()

    @property
    def address(self):
        wait_until(lambda: "listening on" in self.log or self.process.poll() is not None, 90)
        match = re.search(r"listening on (\S+)", self.log)
        assert match, self.log
        return match[1]

    def stop(self):
        self.process.kill()
        self.process.wait()
        self._log.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def worker(*flags, listen="127.0.0.1:0", **options):
    return Service([*SDGMM, "worker", "--listen", listen, "--threads", 1, *flags], **options)


def master(workers, *flags, listen="127.0.0.1:0", **options):
    return Service([*SDGMM, "master", "--listen", listen, "--workers", ",".join(workers), *flags], **options)


def liar(lie):
    return Service([*LIAR, lie])


@contextmanager
def workers(count, *flags):
    with ExitStack() as stack:
        yield [stack.enter_context(worker(*flags)) for _ in range(count)]


def addresses(services):
    return [service.address for service in services]
