"""One share for each entry of the worker list, by the bytes on each address's socket."""

import json
import socket
import subprocess
import sys
import warnings
from contextlib import ExitStack

import numpy as np
import pytest
from liars import LIES, Liar, Spy, serving
from processes import master
from relay import Relay

import sdgmm
from sdgmm.common.rpc import addresses

A = np.random.default_rng(0).integers(-100, 100, (8, 42_000), np.int8)
# A greeting is a few hundred bytes, and the smallest share here tens of thousands.
SHARE = 10_000
DOWN = "127.0.0.1:1"


class Network:
    """Names whose addresses are relays, each in front of a worker of its own."""

    def __init__(self, stack, workers):
        self._stack, self._workers = stack, iter(workers)
        self.records, self._relays = {}, {}

    def name(self, host, *targets):
        """A target is a worker's address, or None for the next honest one."""
        relays, port = [], 0
        for target in targets:
            ip = f"127.0.{len(self.records) + 1}.{len(relays) + 1}"
            relays.append(self._stack.enter_context(Relay(target or next(self._workers), listen=(ip, port))))
            port = int(relays[0].address.split(":")[1])
        self.records[host], self._relays[host] = [relay.address.split(":")[0] for relay in relays], relays
        return f"{host}:{port}"

    def names(self, **counts):
        return [self.name(f"{host}.test", *[None] * count) for host, count in counts.items()]

    def shares(self):
        return {host[0]: sum(relay.uploaded > SHARE for relay in relays) for host, relays in self._relays.items()}


@pytest.fixture
def network(cluster, monkeypatch):
    with ExitStack() as stack:
        network = Network(stack, cluster.addresses)
        monkeypatch.setattr(addresses, "resolve", lambda host: network.records.get(host.lower(), []))
        yield network


def run(entries, **keywords):
    keywords = {"seeded": False} | keywords  # so that every share shows on a socket
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result, report = sdgmm.gram(A, cluster=sdgmm.Cluster(entries, insecure=True), return_report=True, **keywords)
    assert np.array_equal(result, A.astype(int) @ A.T.astype(int))
    return report, " ".join(str(each.message) for each in caught if each.category is RuntimeWarning)


@pytest.mark.parametrize("keywords", [{}, {"partitions": 1}, {"scheme": "sdgmm2"}])
def test_a_name_with_two_addresses_gets_one_share(network, keywords):
    assert run(network.names(a=1, b=1, c=2), **keywords)[1] == ""
    assert network.shares() == {"a": 1, "b": 1, "c": 1}


def test_a_name_listed_twice_gets_one_share(network):
    a, b, c = network.names(a=1, b=1, c=2)
    run([a, b, c, c.upper()])
    assert network.shares() == {"a": 1, "b": 1, "c": 1}


def test_the_other_addresses_stand_in_for_one_that_is_down(network):
    report, warned = run([*network.names(a=1, b=1), network.name("c.test", DOWN, None, None)])
    assert (network.shares()["c"], report.attempts, warned) == (1, 1, "")


def test_the_other_addresses_stand_in_for_one_that_is_silent(network):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        c = network.name("c.test", "{}:{}".format(*silent.getsockname()), None)
        run([*network.names(a=1, b=1), c], timeout=10)
    assert network.shares()["c"] == 1


def test_a_second_machine_gets_only_a_new_encoding(network):
    with serving(Liar(LIES["flip"]())) as lying:
        report, warned = run([*network.names(a=1, b=1), network.name("c.test", lying, None)])
    assert (report.attempts, len(report.rejected), len(report.responders)) == (2, 1, 3)
    assert "fresh noise" in warned


@pytest.mark.parametrize("lost", ["down", "unresolved"])
def test_a_lost_entry_does_not_hand_its_place_to_a_neighbour(network, lost):
    a = network.name("a.test", DOWN) if lost == "down" else "nowhere.test:1"
    with pytest.raises(sdgmm.QuorumError, match="2 of 3 workers are left"):
        run([a, *network.names(b=1, c=3)])
    assert not any(network.shares().values())


def test_a_pool_has_a_worker_at_each_address(network):
    a, b = network.names(a=4, b=2)
    assert run([f"pool:{a}", b])[1] == ""
    assert network.shares() == {"a": 4, "b": 1}


def test_a_pool_that_has_shrunk_splits_no_other_name(network):
    a, b = network.names(a=1, b=3)
    with pytest.raises(sdgmm.PlanError, match="needs 3 workers"):
        run([f"pool:{a}", b])


def test_a_host_may_be_named_pool(network):
    run([network.name("pool", None, None), *network.names(a=1, b=1)])
    assert network.shares() == {"p": 1, "a": 1, "b": 1}


@pytest.mark.parametrize(
    ("counts", "keywords", "shares"),
    [
        ({"a": 9}, {}, {"a": 9}),
        ({"a": 4, "b": 4}, {"partitions": 1}, {"a": 4, "b": 4}),
        ({"a": 1, "b": 6}, {}, {"a": 1, "b": 2}),
        ({"a": 5, "b": 2}, {"collusion": 2}, {"a": 3, "b": 2}),
        ({"a": 3, "b": 3, "c": 3}, {"collusion": 2, "partitions": 1}, {"a": 2, "b": 2, "c": 2}),
        ({"a": 4, "b": 4}, {"scheme": "dft", "partitions": 2}, {"a": 2, "b": 2}),
    ],
)
def test_a_list_that_is_too_short_expands_evenly_and_warns(network, counts, keywords, shares):
    entries = network.names(**counts)
    _, warned = run(entries, **keywords)
    assert network.shares() == shares
    for entry in entries:
        assert shares[entry[0]] == 1 or f"{entry} gets {shares[entry[0]]} shares" in warned
    assert any(f"pool:{entry}" in warned for entry in entries)


def test_the_warning_comes_before_any_share(network):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning):
            sdgmm.gram(A, cluster=sdgmm.Cluster(network.names(a=3), insecure=True))
    assert network.shares() == {"a": 0}


def test_status_shows_which_addresses_count_as_one(network):
    entries = network.names(a=1, b=1, c=2)
    code = (
        "import sys, sdgmm.common.rpc.addresses as a, sdgmm._cli.main as m\n"
        f"a.resolve = {network.records}.get\nsys.exit(m.main())"
    )
    command = [sys.executable, "-c", code, "status", "--insecure", "--workers", ",".join(entries)]
    port = entries[2].split(":")[1]
    printed = subprocess.check_output(command, text=True)
    assert f"127.0.3.1:{port}, 127.0.3.2:{port} count as one worker: {entries[2]}" in printed
    records = json.loads(subprocess.check_output([*command, "--json"]))
    assert [record["operator"] for record in records] == [*entries, entries[2]]


def test_a_name_is_resolved_once_and_its_address_is_dialled(cluster, monkeypatch):
    """No other resolver knows these names. Each has both families, and nothing listens on its first address."""
    asked = []
    monkeypatch.setattr(addresses, "resolve", lambda host: asked.append(host) or ["::1", "127.0.0.1"])
    run([address.replace("127.0.0.1", f"w{at}.test") for at, address in enumerate(cluster.addresses[:3])])
    with master(cluster.addresses[:3]) as service:
        remote = sdgmm.RemoteCluster(service.address.replace("127.0.0.1", "m.test"), insecure=True)
        assert sdgmm.gram([[3]], cluster=remote).tolist() == [[9]]
    assert sorted(asked) == ["m.test", "w0.test", "w1.test", "w2.test"]


def test_analog_never_gives_a_worker_a_second_share(cluster, network):
    spy, keywords = Spy(), {"scheme": "analog", "leakage": 0.01}
    with serving(spy) as address, serving(Liar(LIES["flip"]())) as lying:
        with pytest.raises(sdgmm.QuorumError, match=r"cannot plan again.*leakage=0\.01"):
            sdgmm.gram(A, cluster=sdgmm.Cluster([address, lying, *cluster.addresses[:4]]), **keywords)
        assert len(spy.shares) == 1
        with pytest.warns(RuntimeWarning, match="planned again"):  # a loss before the first share costs nothing
            sdgmm.gram(
                A, cluster=sdgmm.Cluster([address, "nowhere.test:1", *cluster.addresses[:4]], insecure=True), **keywords
            )
        assert len(spy.shares) == 2


def test_a_machine_that_is_listed_again_under_an_alias_is_refused(network):
    a, b, c = network.names(a=1, b=1, c=1)
    network.records["alias.test"] = network.records["b.test"]
    with pytest.raises(sdgmm.InputError, match="two entries"):
        sdgmm.gram(A, cluster=sdgmm.Cluster([b.replace("b.test", "alias.test"), f"{a}+{b}", c], insecure=True))
    assert network.shares() == {"a": 0, "b": 0, "c": 0}


def test_names_that_share_one_of_their_addresses_get_a_warning(network):
    a, c = network.names(a=2, c=1)
    network.records["alias.test"] = network.records["a.test"][1:]
    with pytest.warns(RuntimeWarning, match="both lead to"):
        sdgmm.gram(A, cluster=sdgmm.Cluster([a, a.replace("a.test", "alias.test"), c], insecure=True))
