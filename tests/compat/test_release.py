"""`make test-compat`: what worked with each release, and what it stored, works with this tree."""

import dataclasses
import pickle
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from processes import Service, addresses

from compat import release, store

HERE = Path(__file__).parent
AGES = ("old", "new")

pytestmark = [
    pytest.mark.compat,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not release.in_history(), reason="the releases are not in the git history"),
]


@pytest.fixture(scope="module", params=release.COMMITS)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def pythons(commit):
    # Isolated, so that the working directory cannot put this tree in the release's place.
    return {"old": [release.python(commit), "-I"], "new": [sys.executable, "-I"]}


@pytest.fixture(scope="module")
def run(pythons, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compat")

    def run(age, *arguments):
        done = subprocess.run([*pythons[age], *arguments], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="module")
def certs(run, commit, tmp_path_factory):
    """Made by the release. This tree keeps them, and adds a worker of its own."""
    folder = tmp_path_factory.mktemp("certs")
    host = "b.test" if commit == "7f03f3e" else "127.0.0.1"  # only that release adds loopback by itself
    run("old", "-m", "sdgmm", "certs", folder, "--host", "a.test")
    run("old", "-m", "sdgmm", "certs", folder, "--add-worker", "old", "--host", host)
    assert "wrote" not in run("new", "-m", "sdgmm", "certs", folder, "--host", "a.test")
    assert "wrote" not in run("new", "-m", "sdgmm", "certs", folder, "--add-worker", "old", "--host", host)
    run("new", "-m", "sdgmm", "certs", folder, "--add-worker", "new", "--host", "127.0.0.1")
    return folder


@pytest.fixture(scope="module")
def serve(pythons, certs):
    with ExitStack() as stack:

        def serve(age, role, folder, *flags):
            command = [*pythons[age], "-m", "sdgmm", role, "--listen", "127.0.0.1:0", "--tls", certs / folder, *flags]
            return stack.enter_context(Service(command))

        yield serve


@pytest.fixture(scope="module")
def workers(serve):
    folders = ("worker", "old", "new", "worker", "worker")
    started = {age: [serve(age, "worker", folder) for folder in folders] for age in AGES}
    old, new = (addresses(started[age]) for age in AGES)
    return {"old": ",".join(old), "new": ",".join(new), "mixed": ",".join([*old[:2], *new[2:4], old[4]])}


def test_the_environment_holds_the_release(run, commit):
    assert run("old", "-c", "import sdgmm; print(sdgmm.__file__)").startswith(str(release.home(commit)))


@pytest.mark.parametrize("fleet", [*AGES, "mixed"])
@pytest.mark.parametrize("master", AGES)
def test_every_mix_of_client_master_and_workers(run, serve, certs, workers, master, fleet):
    assert run(master, HERE / "program.py", "workers", workers[fleet], certs) == "all right\n"
    service = serve(master, "master", "master", "--workers", workers[fleet])
    for client in AGES:
        assert run(client, HERE / "program.py", "master", service.address, certs) == "all right\n"
        assert run(client, "-m", "sdgmm", "status", "--master", service.address, "--tls", certs).count("serving") == 5


def test_pickles_load_and_give_the_same_values(run, tmp_path):
    run("old", HERE / "store.py", tmp_path / "stored")
    stored = pickle.loads((tmp_path / "stored").read_bytes())
    assert {"report", "plan", "fit", "Ridge", "PCA"} <= stored.keys()
    for name, (pickled, values, behaviour) in stored.items():
        thing = pickle.loads(pickled)
        for key, value in values.items():
            found = store.plain(getattr(thing, key))
            assert value.items() <= found.items() if isinstance(value, dict) else found == value, (name, key)
        assert store.behaviour(thing) == behaviour
        # These read every field, so they fail on one that was added since and has no default.
        assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)
        if dataclasses.is_dataclass(thing):
            assert dataclasses.asdict(thing)


def test_every_released_name_keyword_flag_and_json_key_is_still_there(run):
    old, new = (set(run(age, HERE / "surface.py").splitlines()) for age in AGES)
    samples = {"sdgmm.gram(stragglers=)", "sdgmm cov --missing drop", "sdgmm gram --json.report.moduli", "fit.rank"}
    assert samples <= old
    assert sorted(old - new) == []
