import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_short_soak():
    command = [sys.executable, Path(__file__).parents[1] / "support" / "soak.py", "--jobs", "100"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    for words in ("after planning again", "a study", "had passes", "had operators", "had seeded"):
        assert words in done.stdout
