"""The example study in containers, whose networks let the owners reach nothing but the analyst."""

import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from compose_stack import buildable_copy, docker, inspect, temporary_stack, wait_until

# The test also waits for the base image and the build.
pytestmark = [pytest.mark.compose, pytest.mark.timeout(900)]

OWNERS = ("hospital", "insurer")


def keys_and_tables(container):
    # Unreadable folders make find fail, and what they hide is hidden from the party too.
    search = "find / -path /proc -prune -o -path /sys -prune -o -name '*.key' -print -o -path '/data/*' -print || true"
    return sorted(docker("exec", container, "sh", "-c", search).split())


def listening_addresses(container):
    """Return them in the kernel's spelling, without the name server that Docker puts at 127.0.0.11."""
    tables = docker("exec", container, "sh", "-c", "cat /proc/net/tcp*")
    rows = [line.split() for line in tables.splitlines()]
    return [row[1] for row in rows if row[3] == "0A" and not row[1].startswith("0B00007F:")]


def networks(container):
    return set(inspect(container)["NetworkSettings"]["Networks"])


def start(stack, name):
    stack.compose("up", "--detach", name)
    (container,) = stack.containers(name)
    return container


def test_a_study_in_three_containers_needs_one_port_and_each_sees_only_its_own(tmp_path):
    folder = tmp_path / "clone" / "examples" / "study"
    with buildable_copy(tmp_path / "clone") as base, temporary_stack(folder, base) as stack:
        # The university sends its certificate and then stays away, so that the owners are seen while they wait.
        stack.client("university", "sh", "-c", "cd /private && sdgmm study key university && cp *.pem /study")
        owners = {name: start(stack, name) for name in OWNERS}
        wait_until(lambda: stack.compose("logs", "--no-color").count("waiting for university") >= 2, "both owners")
        for name, container in owners.items():
            assert keys_and_tables(container) == [f"/data/{name}.csv", f"/private/{name}.key"]
            assert listening_addresses(container) == []
            assert networks(container) == {f"{stack.name}_{name}"}
            assert inspect(f"{stack.name}_{name}")["Internal"]
            assert inspect(container)["HostConfig"]["ReadonlyRootfs"]

        analyst = start(stack, "university")
        assert docker("wait", analyst, *owners.values()).split() == ["0"] * 3, stack.compose("logs", "--no-color")
        printed = docker("logs", analyst)

    joined = pd.read_csv(folder / "hospital.csv").merge(pd.read_csv(folder / "insurer.csv"))
    expected = smf.logit("admitted ~ age + sex + bmi + smoker", joined).fit(disp=False)
    for term, coefficient in expected.params.items():
        shown = re.search(rf"^{re.escape(term)} +(-?\d\S*)", printed, re.MULTILINE)[1]
        assert float(shown) == pytest.approx(coefficient, abs=1e-3 * expected.bse[term])
    assert f"admitted = yes (n = {joined.admitted.sum()})" in printed
