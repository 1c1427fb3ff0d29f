"""The latest release, installed in an environment of its own."""

import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

COMMIT = "7f03f3e"

ROOT = Path(__file__).parents[2]
HOME = ROOT / "build" / f"release-{COMMIT}"
# Pickles hold these libraries' objects too, and only ours are under test.
SHARED = ("numpy", "pandas", "scikit-learn", "scipy")


def in_history():
    command = ["git", "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    return bool(shutil.which("git")) and subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0


def python():
    """Its interpreter. The environment is made on first use, and kept."""
    pins = [f"{name}=={version(name)}" for name in SHARED]
    stamp, interpreter = HOME / "installed", HOME / "bin" / "python"
    if not stamp.exists() or stamp.read_text() != " ".join(pins):
        subprocess.run([sys.executable, "-m", "venv", "--clear", "--without-pip", HOME], check=True)
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "pip", "--python", interpreter, "install", "--quiet", "--no-compile"]
            subprocess.run([*install, source, *pins], check=True)
        stamp.write_text(" ".join(pins))
    return interpreter
