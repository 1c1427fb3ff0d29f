import inspect
import pickle
import subprocess
import sys
import traceback

import pytest

import sdgmm

each_class = pytest.mark.parametrize("name", [name for name in sdgmm.__all__ if inspect.isclass(getattr(sdgmm, name))])


@each_class
def test_a_public_class_pickles_under_its_public_name(name):
    kind = getattr(sdgmm, name)
    assert pickle.dumps(kind, 0).startswith(f"csdgmm\n{name}\n".encode())
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        stored = pickle.dumps(kind, protocol)
        assert b"sdgmm." not in stored
        assert pickle.loads(stored) is kind


@each_class
def test_the_source_of_a_public_class_can_be_found(name):
    assert f"\nclass {name}" in inspect.getsource(getattr(sdgmm, name))


def test_a_traceback_gives_an_error_its_public_name():
    assert traceback.format_exception_only(sdgmm.PlanError("why")) == ["sdgmm.PlanError: why\n"]
    ended = subprocess.run([sys.executable, "-c", "import sdgmm; raise sdgmm.PlanError('why')"], capture_output=True)
    assert ended.stderr.endswith(b"\nsdgmm.PlanError: why\n")


def test_a_pickle_that_names_a_moved_module_loads_in_a_fresh_process():
    stored = b"csdgmm._clusters\nCluster\n(V127.0.0.1:1\ntR."
    printed = subprocess.check_output([sys.executable, "-c", f"import pickle; print(pickle.loads({stored!r}))"])
    assert printed == b"Cluster(['127.0.0.1:1'])\n"
