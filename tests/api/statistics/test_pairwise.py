import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from liars import Spy, serving
from processes import cli

import sdgmm

generator = np.random.default_rng(0)


def gappy(share=0.3):
    return pd.DataFrame(generator.integers(-999, 999, (200, 5)) / 8).mask(generator.random((200, 5)) < share)


@pytest.mark.parametrize("offset", [0, 1e14])
def test_it_is_pandas_however_large_the_means(offset):
    frame = gappy()
    pd.testing.assert_frame_equal(sdgmm.cov(frame + offset, missing="pairwise"), frame.cov(), rtol=1e-11)
    pd.testing.assert_frame_equal(sdgmm.corrcoef(frame + offset, missing="pairwise"), frame.corr(), rtol=1e-11)
    masked = np.ma.masked_equal(frame.fillna(7e9).to_numpy().T, 7e9)
    for given in (masked, list(masked), frame.to_numpy().T):
        assert np.allclose(sdgmm.cov(given, missing="pairwise"), frame.cov(), rtol=1e-11)


def test_a_pair_far_from_its_variables_means():
    x, y = [1e15, 2e15, 1, 2, 4], [np.nan, np.nan, 1, 3, 2]
    assert sdgmm.cov([x, y], missing="pairwise")[0, 1] == pytest.approx(0.5, rel=1e-14)
    assert sdgmm.corrcoef([x, y], missing="pairwise")[0, 1] == pytest.approx(np.corrcoef(x[2:], y[2:])[0, 1], rel=1e-14)


def test_large_integers_with_gaps_stay_exact():
    columns = {"t": [2**60, None, 2**60 + 1, 2**60 + 2], "x": [1.0, 9, 2, 3]}
    nullable = pd.DataFrame({"t": pd.array(columns["t"], "Int64"), "x": columns["x"]})
    for given in (pl.DataFrame(columns), nullable, list(columns.values())):
        assert np.asarray(sdgmm.cov(given, missing="pairwise"))[0] == pytest.approx([1, 1])


def test_pairs_with_too_little_in_common_are_nan():
    nan = np.nan
    frame = pd.DataFrame({"a": [1, 2, nan, nan], "b": [nan, 5, 6, 8], "c": [3, 3, 1, nan], "d": [nan] * 4})
    with pytest.warns(RuntimeWarning, match=r"\('a', 'b'\)"):
        pd.testing.assert_frame_equal(sdgmm.cov(frame, missing="pairwise"), frame.cov())
    with pytest.warns(RuntimeWarning, match=r"\('a', 'c'\)"):
        pd.testing.assert_frame_equal(sdgmm.corrcoef(frame, missing="pairwise"), frame.corr())


def test_a_workers_task_does_not_depend_on_the_gaps(cluster):
    spy = Spy()
    with serving(spy) as address:
        for share in (0, 0.6):
            sdgmm.cov(gappy(share), missing="pairwise", cluster=sdgmm.Cluster([*cluster.addresses[:2], address]))
    assert spy.shares[0][0] == spy.shares[1][0]


def test_the_commands(tmp_path):
    (frame := gappy()).add_prefix("v").to_csv(tmp_path / "d.csv", index=False)
    for command, expected in (("cov", frame.cov()), ("corr", frame.corr())):
        printed = cli(command, tmp_path / "d.csv", "--missing", "pairwise", "--json").stdout
        assert np.allclose(json.loads(printed)["matrix"], expected, rtol=1e-11)
