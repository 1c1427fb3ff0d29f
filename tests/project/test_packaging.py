"""`make test-packaging`: install the committed tree into empty environments, as users do."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from sdgmm.worker.kernels.choice import available_kernels

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The wheel is built from the sdist, so a file missing from that shows in both."""
    folder = tmp_path_factory.mktemp("source")
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    subprocess.run([sys.executable, "-m", "build", "--quiet"], cwd=folder, check=True)
    return {suffix: next(folder.glob(f"dist/*.{suffix}")) for suffix in ("whl", "gz")}


class Environment:
    def __init__(self, folder, *requirements, **variables):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "env"], check=True)
        install = [
            sys.executable,
            "-m",
            "pip",
            "--python",
            folder / "env/bin/python",
            "install",
            "--quiet",
            "--no-compile",
        ]
        subprocess.run([*install, *requirements], env=os.environ | variables, cwd=folder, check=True)
        (folder / "data.csv").write_text("a,b\n1,2\n3,5\n4,7\n")

    def run(self, program, *arguments):
        command = [self.folder / "env/bin" / program, *arguments]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=120)

    def check(self, kernel):
        assert self.run("sdgmm", "gram", "data.csv").stdout == ",a,b\na,26,45\nb,45,78\n"
        assert (
            self.run("python", "-c", "from sdgmm.worker.kernels.choice import *; print(choose_kernel())").stdout
            == f"{kernel}\n"
        )


def test_the_wheel_holds_one_package_with_its_types_and_protos(dist):
    names = set(zipfile.ZipFile(dist["whl"]).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"sdgmm"}
    assert {"sdgmm/py.typed", *(f"sdgmm/protos/{name}.proto" for name in ("worker", "master", "study"))} <= names
    for folder in ("sdgmm", "common", "master", "worker"):
        modules = {
            f"sdgmm/{path.relative_to(ROOT)}".replace("sdgmm/sdgmm/", "sdgmm/")
            for path in (ROOT / folder).rglob("*.py")
        }
        assert modules <= names


def test_the_wheel_runs_on_the_oldest_dependencies_and_without_extras(dist, tmp_path):
    oldest = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    environment = Environment(tmp_path, dist["whl"], *(oldest if sys.version_info < (3, 13) else ()))
    environment.check(available_kernels()[0])
    assert "R-squared: 0.994361" in environment.run("sdgmm", "regress", "data.csv", "--target", "b").stdout  # 529/532
    assert environment.run("sdgmm", "certs", "certs").returncode == 0
    code = "import galois, sdgmm; print(sdgmm.gram(galois.GF(2**4)([[2, 3]])))"
    assert environment.run("python", "-c", code).stdout == "[[1]]\n"

    attempts = {
        "plot": ("sdgmm", "corr", "data.csv", "--plot", "c.png"),
        "genetics": ("sdgmm", "grm", "cohort", "--out", "cohort"),
        "sklearn": ("python", "-c", "import sdgmm.sklearn"),
    }
    for extra, command in attempts.items():
        assert re.search(rf"pip install 'sdgmm\[{extra}\]'", environment.run(*command).stderr)


def test_the_sdist_installs_without_a_compiler(dist, tmp_path):
    Environment(tmp_path, dist["gz"], CC="/nonexistent").check("numpy")


def test_a_git_url_installs(tmp_path):
    Environment(tmp_path, f"git+{ROOT.as_uri()}").check(available_kernels()[0])
