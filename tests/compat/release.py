"""The releases, each installed in an environment of its own."""

import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

COMMITS = ("7f03f3e", "419d0e8")

ROOT = Path(__file__).parents[2]
# Pickles hold these libraries' objects too, and only ours are under test.
SHARED = ("numpy", "pandas", "scikit-learn", "scipy")


def home(commit):
    return ROOT / "build" / f"release-{commit}"


def in_history():
    command = ["git", "rev-list", "--quiet", "--max-count=1", *COMMITS]
    return bool(shutil.which("git")) and subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0


def python(commit=COMMITS[0]):
    """Return a release's interpreter. The environment is made on first use, and kept."""
    pins = [f"{name}=={version(name)}" for name in SHARED]
    stamp = home(commit) / "installed"
    interpreter = home(commit) / "bin" / "python"
    if not stamp.exists() or stamp.read_text() != " ".join(pins):
        subprocess.run([sys.executable, "-m", "venv", "--clear", "--without-pip", home(commit)], check=True)
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "pip", "--python", interpreter, "install", "--quiet", "--no-compile"]
            subprocess.run([*install, source, *pins], check=True)
        stamp.write_text(" ".join(pins))
    return interpreter
