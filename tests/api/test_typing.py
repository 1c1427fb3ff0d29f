"""What an editor learns about the public functions. Each `type: ignore` below marks a mistake that mypy must find."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
from pathlib import Path
from typing import Any, assert_type

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

import sdgmm

a = np.ones((2, 5), np.float64)
frame = pl.DataFrame({"x": [1.0, 2.0]})

with sdgmm.LocalCluster(3) as cluster:
    assert_type(cluster, sdgmm.LocalCluster)
    assert_type(sdgmm.gram(a, cluster=cluster, resume=Path("passes"), progress=True), NDArray[Any])

assert_type(sdgmm.gram([[1, 2]], out="gram.npy", modulus=11), NDArray[Any])
assert_type(sdgmm.matmul(a, a.T, resume="passes"), NDArray[Any])
assert_type(sdgmm.matmul(a, a.T, return_report=True), tuple[NDArray[Any], sdgmm.Report])
assert_type(sdgmm.lstsq(a, [1, 2], intercept=True, progress=True), sdgmm.Fit)
assert_type(sdgmm.lstsq(a, [1, 2], return_report=True), tuple[sdgmm.Fit, sdgmm.Report])
assert_type(sdgmm.plan((3, 9), 3, dtype=np.int8, stragglers=1), sdgmm.Plan)
assert_type(sdgmm.exponents("sdgmm2", 4), tuple[int, ...])


def either(wanted: bool) -> None:
    assert_type(sdgmm.lstsq(a, [1, 2], return_report=wanted), sdgmm.Fit | tuple[sdgmm.Fit, sdgmm.Report])


sdgmm.cov(a, missing="drop")  # type: ignore[call-overload]
sdgmm.lstsq(a, a).coefficients  # type: ignore[attr-defined]
sdgmm.plan((3, 9), 3, collusion="two")  # type: ignore[arg-type]
sdgmm.grams(a)  # type: ignore[attr-defined]
"""

FOR_EACH_SQUARE_MATRIX = """
assert_type(sdgmm.{name}(a), NDArray[Any])
assert_type(sdgmm.{name}(xr.DataArray(a)), NDArray[Any])
assert_type(sdgmm.{name}(frame, numeric_only=True), pl.DataFrame)
assert_type(sdgmm.{name}(a, return_report=True), tuple[NDArray[Any], sdgmm.Report])
assert_type(sdgmm.{name}(frame, return_report=True), tuple[pl.DataFrame, sdgmm.Report])
sdgmm.{name}(a, colusion=2)  # type: ignore[call-overload]
sdgmm.{name}(a, progress="yes")  # type: ignore[call-overload]
sdgmm.{name}(a, resume=1)  # type: ignore[call-overload]
"""


@pytest.mark.slow
def test_mypy_knows_each_result_and_finds_each_mistake_in_a_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        SCRIPT + "".join(FOR_EACH_SQUARE_MATRIX.format(name=name) for name in ("gram", "cov", "corrcoef"))
    )
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", str(script)]
    checked = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
