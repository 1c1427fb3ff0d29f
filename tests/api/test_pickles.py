import inspect
import pickle
import subprocess
import sys

import pytest

import sdgmm


@pytest.mark.parametrize("name", [name for name in sdgmm.__all__ if inspect.isclass(getattr(sdgmm, name))])
def test_a_public_class_pickles_under_its_public_name(name):
    assert pickle.dumps(getattr(sdgmm, name), 0).startswith(f"csdgmm\n{name}\n".encode())


def test_a_pickle_that_names_a_moved_module_loads_in_a_fresh_process():
    stored = b"csdgmm._clusters\nCluster\n(V127.0.0.1:1\ntR."
    printed = subprocess.check_output([sys.executable, "-c", f"import pickle; print(pickle.loads({stored!r}))"])
    assert printed == b"Cluster(['127.0.0.1:1'])\n"
