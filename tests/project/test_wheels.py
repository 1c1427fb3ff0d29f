"""`make test-wheels`: install what `make wheels` has built, in a container that has no compiler."""

import json
import platform
import zipfile

import pytest
from compose_stack import ROOT, buildable_copy, docker

from sdgmm.worker.kernels.choice import available_kernels

pytestmark = [pytest.mark.compose, pytest.mark.timeout(900)]

JOB = """
import json, shutil, subprocess, sdgmm
from sdgmm.common import native

with sdgmm.LocalCluster(3) as cluster:
    gram = sdgmm.gram([[1, 2], [3, 4]], cluster=cluster)
    status = subprocess.check_output(["/env/bin/sdgmm", "status", "--json", "--workers", ",".join(cluster.addresses)])
print(json.dumps({
    "compilers": [name for name in ("cc", "gcc", "gcc-12", "clang") if shutil.which(name)],
    "gram": gram.tolist(),
    "kernels": [worker["kernel"] for worker in json.loads(status)],
    "native at the master": native.BYTES,
}))
"""
# The base image has a compiler, for building the other images.
SCRIPT = """
set -e
rm -f /usr/bin/cc /usr/bin/*gcc*
python3 -m venv --without-pip /env
python3 "$(echo /usr/share/python-wheels/pip-*.whl)/pip" --python /env/bin/python \
    install --quiet --no-compile --no-index --find-links /wheels /dist/"$1"
/env/bin/python -c "$2"
"""


@pytest.fixture(scope="module")
def wheel():
    found = list(ROOT.glob("dist/sdgmm-*manylinux*.whl"))
    assert len(found) == 1, "run `make wheels` first"
    return found[0]


def test_one_wheel_serves_every_python_from_3_11_on(wheel):
    python, abi, platforms = wheel.stem.split("-")[-3:]
    assert (python, abi) == ("cp311", "abi3")
    assert all(tag.startswith("manylinux") and tag.endswith(platform.machine()) for tag in platforms.split("."))
    libraries = {name.rpartition("/")[2] for name in zipfile.ZipFile(wheel).namelist() if ".so" in name}
    assert libraries == {"_bytes.abi3.so", "_rank_k.abi3.so"}


def test_without_a_compiler_the_wheel_runs_native_code(wheel, tmp_path):
    with buildable_copy(folder := tmp_path / "clone") as base:
        flags = ["--network=none", "--tmpfs=/env:exec", "--env=OPENBLAS_NUM_THREADS=1"]
        flags += [f"--volume={folder / 'docker/wheels'}:/wheels:ro", f"--volume={wheel.parent}:/dist:ro"]
        printed = docker("run", "--rm", *flags, base, "sh", "-c", SCRIPT, "sh", wheel.name, JOB)
    assert available_kernels()[0] != "numpy", "this processor has no native kernel to compare with"
    assert json.loads(printed) == {
        "compilers": [],
        "gram": [[5, 11], [11, 25]],
        "kernels": [available_kernels()[0]] * 3,
        "native at the master": True,
    }
