"""The containers, end to end. The main stack starts with 9 workers, grows to 17, and then loses two."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from compose_stack import at_once, buildable_copy, docker, inspect, temporary_stack, wait_until

from sdgmm.worker.kernels.choice import available_kernels

# The first test also waits for the base image and the build.
pytestmark = [pytest.mark.compose, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """Its folder, and the base image."""
    with buildable_copy(folder := tmp_path_factory.mktemp("compose") / "clone") as base:
        yield folder, base


@pytest.fixture(scope="module")
def stack(clone):
    with temporary_stack(*clone) as made:
        yield made


def keys_and_tables(container):
    # Unreadable folders make find fail, and what they hide is hidden from the service too.
    search = "find / -path /proc -prune -o -path /sys -prune -o -name '*.key' -print -o -path '/data/*' -print || true"
    return sorted(docker("exec", container, "sh", "-c", search).split())


def test_three_operators_share_the_work_among_their_machines_and_outlast_the_loss_of_one(clone):
    with temporary_stack(clone[0] / "examples" / "operators", clone[1]) as stack:
        assert re.findall(r"count as one worker: (\w+)", stack.up()) == ["w1", "w2", "w3"]
        operators, matrix = [stack.workers(name) for name in ("w1", "w2", "w3")], random_bytes(256, 60_000)
        gram, report = stack.gram(matrix, seeded=False)
        assert_exact(gram, matrix)
        for machines in operators:
            sent = [report["upload_by_worker"][machine.address] for machine in machines]
            assert sum(sent) == pytest.approx(matrix.size * len(report["moduli"]), rel=0.01)  # one share
            assert max(sent) <= 0.51 * sum(sent)

        docker("kill", operators[0][0].container)
        assert_exact(stack.gram(matrix)[0], matrix)


def random_bytes(rows, columns):
    return np.random.default_rng(columns).integers(-128, 128, (rows, columns), np.int8)


def assert_exact(gram, matrix):
    # Doubles are exact here: no sum exceeds 2¹⁴ times the number of columns.
    blocks = (block.astype(np.float64) for block in np.array_split(matrix, 16, axis=1))
    assert gram.dtype.kind == "i"
    np.testing.assert_array_equal(gram, sum(block @ block.T for block in blocks).astype(np.int64))


def line(printed, label):
    return re.search(rf"^   {re.escape(label)} +(.*)$", printed, re.MULTILINE)[1]


def assert_demonstration(printed, workers, partitions, threshold):
    assert f"sdgmm2 with p = {partitions} on N = {workers} workers" in printed
    assert line(printed, "equal to NumPy") == "yes, exactly"
    answered, missing = (
        {int(number) for number in re.findall(r"worker-(\d+)", line(printed, label))}
        for label in ("answered", "not waited for")
    )
    assert len(answered) >= threshold
    assert 1 in missing
    assert sorted([*answered, *missing]) == list(range(1, workers + 1))
    measured, predicted = (int(line(printed, label).split()[0].replace(",", "")) for label in ("upload", "N·ts/p"))
    assert measured == pytest.approx(predicted, rel=0.05)
    assert {"orthogonal", "lagrange", "sdgmm1", "sdgmm2", "matdot", "dft", "gasp"} <= set(
        re.findall(r"^   (\w+) .* exact$", printed, re.MULTILINE)
    )


def assert_counters_agree(stack, partitions):
    workers, matrix = stack.workers(), random_bytes(32, 240_000)
    before = at_once(lambda worker: worker.received(), workers)
    gram, report = stack.gram(matrix, scheme="sdgmm2", partitions=partitions)
    after = at_once(lambda worker: worker.received(), workers)

    assert_exact(gram, matrix)
    counted = {worker.address: end - start for worker, start, end in zip(workers, before, after, strict=True)}
    print(f"{len(workers)} workers: reported {report['upload_bytes']:,}, counted {sum(counted.values()):,}")
    assert sum(counted.values()) == pytest.approx(report["upload_bytes"], rel=0.05)
    # Bytes for a worker that was not waited for may have been cancelled on their way.
    for address in report["responders"]:
        assert counted[address] == pytest.approx(report["upload_by_worker"][address], rel=0.05)


class TestNineWorkers:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def printed(cls, stack):
        return stack.up()

    def test_up_runs_the_papers_scheme_without_the_slow_worker_and_compares(self, printed):
        assert_demonstration(printed, workers=9, partitions=2, threshold=6)

    def test_workers_have_the_c_kernel(self, printed):
        # The containers run on this processor, so they can do as well as the work tree.
        assert f"9 workers, over mutual TLS, with the kernel {available_kernels()[0]}." in printed

    def test_the_story_is_short_and_the_services_say_nothing(self, stack, printed):
        # A container's lines start with its name and a bar. Compose 1.29 adds a line of its own.
        logged = re.findall(r"^\S+ +\|", stack.compose("logs", "--no-color"), re.MULTILINE)
        assert len(logged) == len(printed.splitlines()) < 35

    def test_result_is_exact_and_interfaces_count_the_reported_upload(self, stack):
        assert_counters_agree(stack, partitions=3)

    def test_a_file_on_standard_input_is_multiplied(self, stack):
        printed = stack.client("client", "sdgmm", "gram", "-", input="1,4\n2,5\n3,6\n")
        assert re.search(r"\b14\b\D+32\b.*\b32\b\D+77\b", printed, re.DOTALL)

    @pytest.mark.parametrize("role", ["worker", "master"])
    def test_a_service_sees_no_key_but_its_own(self, stack, role):
        container = stack.containers(role)[0]
        assert [mount["Name"] for mount in inspect(container)["Mounts"]] == [f"{stack.name}_{role}"]
        assert keys_and_tables(container) == [f"/certs/{role}/{role}.key"]

    @pytest.mark.parametrize("role", ["worker", "master"])
    def test_a_service_is_not_root(self, stack, role):
        status = docker("exec", stack.containers(role)[0], "cat", "/proc/1/status")
        assert re.search(r"^Uid:(.*)", status, re.MULTILINE)[1].split() == ["10001"] * 4

    def test_a_workers_image_leaves_out_what_only_clients_and_studies_import(self, stack):
        heavy = {"formulaic", "pandas", "scipy", "pyarrow", "galois"}
        code = f"from importlib.util import find_spec; print(*filter(find_spec, {sorted(heavy)}))"
        assert docker("exec", stack.containers("worker")[0], "python", "-c", code).split() == []
        assert set(docker("exec", stack.containers("master")[0], "python", "-c", code).split()) == heavy

    def test_the_network_has_no_way_out(self, stack):
        assert inspect(stack.network)["Internal"]


class TestSeventeenWorkers:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def printed(cls, stack):
        stack.compose("rm", "--force", "client")  # or its log would hold both demonstrations
        return stack.up(SDGMM_REPLICAS="17")

    def test_up_uses_every_worker_that_it_finds(self, printed):
        assert_demonstration(printed, workers=17, partitions=4, threshold=14)

    def test_result_is_exact_and_interfaces_count_the_reported_upload(self, stack):
        assert_counters_agree(stack, partitions=4)

    def test_result_is_exact_when_one_worker_is_killed_and_another_cut_off_in_mid_job(self, stack):
        # Long enough that the upload outlasts the two commands by seconds.
        matrix = random_bytes(32, 1_200_000)
        *_, killed, cut = stack.workers()
        start = {worker: worker.received() for worker in (killed, cut)}
        faults = [("kill", killed.container), ("network", "disconnect", stack.network, cut.container)]

        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(stack.gram, matrix, scheme="sdgmm2", partitions=4)
            wait_until(
                lambda: job.done() or all(worker.received() - start[worker] > 1_000_000 for worker in start),
                "shares to arrive",
            )
            at_once(lambda fault: docker(*fault), faults)
            gram, report = job.result()

        assert_exact(gram, matrix)
        assert (report["partitions"], report["threshold"]) == (4, 14)
        print(f"{report['attempts']} attempts in {report['seconds']:.1f} s")
        share = max(report["upload_by_worker"].values())
        for worker in (killed, cut):
            sent = report["upload_by_worker"][worker.address]
            print(f"worker {worker.number} was sent {sent:,} of {share:,}")
            assert 500_000 < sent < share * 0.9, "the fault did not fall within the upload"
            assert worker.address in report["missing"]
        assert not inspect(killed.container)["State"]["Running"]
        assert inspect(cut.container)["State"]["Running"]

    def test_services_exit_0_when_stopped(self, stack):
        containers = [*stack.containers("master"), stack.workers()[0].container]
        docker("stop", *containers)
        assert [inspect(each)["State"]["ExitCode"] for each in containers] == [0, 0]
