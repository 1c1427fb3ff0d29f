"""The real Compose files, run from a copy of the repository under names of their own."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]

# Runs in the client's container. The result is checked outside it.
JOB = """
import dataclasses, json, os, sys
import numpy, sdgmm

with sdgmm.RemoteCluster(os.environ["SDGMM_MASTER"], os.environ["SDGMM_TLS"]) as cluster:
    gram, report = sdgmm.gram(numpy.load("/matrix.npy"), cluster=cluster, return_report=True, **json.loads(sys.argv[1]))
print(json.dumps({"gram": gram.tolist(), "report": dataclasses.asdict(report)}))
"""


def run(*command, timeout=600, **options):
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=timeout, **options)
    assert done.returncode == 0, f"{command} exited {done.returncode}:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def docker(*arguments, **options):
    return run("docker", *arguments, **options)


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)


def at_once(function, items):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(function, items))


@dataclass(frozen=True)
class Worker:
    container: str
    number: int
    address: str

    def received(self):
        """Bytes, as the kernel counts them at the container's interface."""
        return int(docker("exec", self.container, "cat", "/sys/class/net/eth0/statistics/rx_bytes"))


class Stack:
    def __init__(self, name, folder, base):
        self.name, self.folder, self.network = name, folder, f"{name}_default"
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("SDGMM_", "COMPOSE_"))}
        self._environment = inherited | {"SDGMM_BASE_IMAGE": base, "COMPOSE_HTTP_TIMEOUT": "300"}
        has_plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        self._program = ("docker", "compose") if has_plugin else ("docker-compose",)

    def compose(self, *arguments, variables=None, **options):
        environment = self._environment | (variables or {})
        return run(*self._program, "--project-name", self.name, *arguments, cwd=self.folder, env=environment, **options)

    def containers(self, service):
        return self.compose("ps", "--all", "--quiet", service).split()

    def up(self, *arguments, **variables):
        """Returns what the demonstration printed."""
        self.compose("up", "--detach", *arguments, variables=variables)
        (client,) = self.containers("client")
        status = docker("wait", client, timeout=300).strip()
        assert status == "0", self.compose("logs", "--no-color")
        return docker("logs", client)

    def workers(self, service="worker"):
        found = []
        for details in json.loads(docker("inspect", *self.containers(service))):
            address = details["NetworkSettings"]["Networks"].get(self.network, {}).get("IPAddress")
            found.append(Worker(details["Id"], int(re.search(r"\d+$", details["Name"])[0]), f"{address}:50051"))
        return sorted(found, key=lambda worker: worker.number)

    def client(self, *arguments, **options):
        return self.compose("run", "--rm", "-T", "--no-deps", *arguments, **options)

    def gram(self, matrix, **keywords):
        path = self.folder.with_name("matrix.npy")
        np.save(path, matrix)
        path.chmod(0o644)  # the container's user is not ours
        try:
            printed = self.client("-v", f"{path}:/matrix.npy:ro", "client", "python", "-c", JOB, json.dumps(keywords))
        finally:
            path.unlink()
        answer = json.loads(printed)
        return np.array(answer["gram"]), answer["report"]

    def remove(self):
        """Containers left by an interrupted `run` go too, which `down` may pass over."""
        if found := docker("ps", "--all", "--quiet", "--filter", f"label=com.docker.compose.project={self.name}"):
            docker("rm", "--force", *found.split())
        self.compose("down", "--volumes")
        # By name, since the services share one image under several tags.
        if tags := docker("images", "--format", "{{.Repository}}", "--filter", f"reference={self.name}*"):
            docker("rmi", *tags.split())


def copy_repository(folder):
    """What a fresh clone would hold if the work tree were committed."""
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file() or (ROOT / name).is_symlink():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name, follow_symlinks=False)


@contextmanager
def buildable_copy(folder):
    """Yields the base image. With SDGMM_BASE_IMAGE set, that image and the layers cached on it are used and kept."""
    copy_repository(folder)
    if base := os.environ.get("SDGMM_BASE_IMAGE"):
        for wheel in ROOT.glob("docker/wheels/*.whl"):
            shutil.copy(wheel, folder / "docker" / "wheels")
        yield base
        return
    base = f"sdgmmbase{uuid.uuid4().hex[:10]}"
    label = f"sdgmm.test={base}"
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, folder / "docker" / "wheels")
        run(folder / "docker" / "offline-base.sh", base, env=os.environ | {"PYTHON": sys.executable})
        # Build stages leave untagged images, and a failed step leaves a container. All of them inherit this label.
        cleanup.callback(subprocess.run, ["docker", "rmi", base], capture_output=True)
        cleanup.callback(docker, "image", "prune", "--all", "--force", "--filter", f"label={label}")
        cleanup.callback(docker, "container", "prune", "--force", "--filter", f"label={label}")
        label_image(base, label)
        yield base
    assert base not in docker("images")


def label_image(image, label):
    """Not by a build, which under BuildKit would leave the unlabelled image behind without a name."""
    container = docker("create", image, "true").strip()
    try:
        docker("commit", "--change", f"LABEL {label}", container, image)
    finally:
        docker("rm", container)


@contextmanager
def temporary_stack(folder, base):
    """Of the Compose file in that folder. Nothing is started yet."""
    stack = Stack(f"sdgmmtest{uuid.uuid4().hex[:10]}", folder, base)
    try:
        yield stack
    finally:
        stack.remove()
    for listing in (("ps", "--all"), ("images",), ("volume", "ls"), ("network", "ls")):
        assert stack.name not in docker(*listing), f"`docker {' '.join(listing)}` still shows {stack.name}"
