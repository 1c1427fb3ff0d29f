"""`make test-kubernetes`: a real control plane admits the manifests' pods, and Docker runs their containers."""

import json
import re
import shutil
import uuid

import numpy as np
import pandas as pd
import pytest
from compose_stack import JOB, ROOT, at_once, buildable_copy, docker, inspect, run, wait_until
from control_plane import control_plane
from docker_node import docker_node, logs, selects, wait_until_serving
from processes import SDGMM

import sdgmm

pytestmark = [pytest.mark.kubernetes, pytest.mark.compose, pytest.mark.timeout(900)]

# For each overlay, the strictest Pod Security Standard that the manual claims for it, and its number of pods.
OVERLAYS = {
    "deploy/operator-restricted": ("restricted", 3),
    "deploy/operator": ("privileged", 3),
    "deploy/master": ("restricted", 1),
    "deploy/study-owner": ("restricted", 1),
    "deploy/study-analyst": ("restricted", 1),
    "deploy": ("restricted", 10),
}


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as running:
        yield running


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The image for every role, and the small one for workers."""
    name = f"sdgmmtest{uuid.uuid4().hex[:10]}"
    built = {}
    with buildable_copy(folder := tmp_path_factory.mktemp("images") / "clone") as base:
        try:
            for packages in ("run", "worker"):
                tag = f"{name}:{packages}"
                docker("build", f"--build-arg=BASE_IMAGE={base}", f"--build-arg=PACKAGES={packages}", "-t", tag, folder)
                built[packages] = tag
            yield built
        finally:
            for tag in built.values():
                docker("rmi", "--no-prune", tag)


@pytest.fixture
def node(tmp_path, images):
    with docker_node(tmp_path) as made:
        yield made


@pytest.fixture
def edited(tmp_path):
    """Return a copy of an overlay with the image's name, and any other words, put in as a user would."""

    def edit(overlay, image, words=None):
        copy = tmp_path / uuid.uuid4().hex
        shutil.copytree(ROOT / "deploy", copy / "deploy")
        name, tag = image.split(":")
        text = (ROOT / overlay / "kustomization.yaml").read_text()
        for old, new in {"your-registry.invalid/sdgmm": name, "your-tag": tag, **(words or {})}.items():
            text = text.replace(old, new)
        (copy / overlay / "kustomization.yaml").write_text(text)
        return copy / overlay

    return edit


def test_the_manual_lists_every_overlay_with_the_level_that_is_tested():
    folders = {str(path.parent.relative_to(ROOT)) for path in ROOT.glob("deploy/**/kustomization.yaml")}
    assert {folder for folder in folders if "/base/" not in folder} == OVERLAYS.keys()
    rows = re.findall(r"^\| `(deploy[\w/-]*)` \| (\w+) \|", (ROOT / "docs/deployment.md").read_text(), re.MULTILINE)
    assert dict(rows) == {overlay: level for overlay, (level, _) in OVERLAYS.items()}


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_an_overlay_gets_its_pods_and_each_is_under_a_network_policy(kubernetes, overlay):
    level, count = OVERLAYS[overlay]
    namespace = kubernetes.namespace(level)
    namespace.apply(ROOT / overlay)
    guarded = [policy["spec"]["podSelector"]["matchLabels"] for policy in namespace.get("networkpolicies")["items"]]
    for pod in namespace.pods(count):
        assert any(labels.items() <= pod["metadata"]["labels"].items() for labels in guarded)


def test_the_overlay_with_host_ports_gets_no_pod_at_the_baseline_level(kubernetes):
    namespace = kubernetes.namespace("baseline")
    namespace.apply(ROOT / "deploy/operator")
    wait_until(namespace.refusals, "a refusal")
    assert "hostPort" in namespace.refusals()[0]
    assert namespace.get("pods")["items"] == []


def assert_confined(container):
    status = dict(re.findall(r"^(\w+):\s+(\w+)", docker("exec", container, "cat", "/proc/1/status"), re.MULTILINE))
    assert (status["Uid"], int(status["CapBnd"], 16), status["NoNewPrivs"]) == ("10001", 0, "1")
    assert re.search(r"^\S+ / \S+ ro\b", docker("exec", container, "cat", "/proc/1/mounts"), re.MULTILINE)


def checked_job(node, image, certs, **keywords):
    """Run a job as a client, check its result, and return its report."""
    matrix = np.random.default_rng(0).integers(-128, 128, (256, 60_000), np.int8)
    np.save(path := certs.with_name("matrix.npy"), matrix)
    flags = ["--user=0", f"--network={node.name}", "--env=SDGMM_MASTER=sdgmm-master:50050", "--env=SDGMM_TLS=/client"]
    flags += [f"--volume={certs / 'client'}:/client:ro", f"--volume={path}:/matrix.npy:ro"]
    answer = json.loads(docker("run", "--rm", *flags, image, "python", "-c", JOB, json.dumps(keywords)))
    wide = matrix.astype(np.float64)  # exact: no sum exceeds 2³⁰
    np.testing.assert_array_equal(answer["gram"], wide @ wide.T)
    return answer["report"]


def test_three_restricted_operators_run_a_job_with_passes_side_by_side(kubernetes, node, images, edited, tmp_path):
    run(*SDGMM, "certs", certs := tmp_path / "certs", "--host=sdgmm-master")
    owner = kubernetes.namespace("restricted")
    owner.kubectl("create", "secret", "generic", "sdgmm-master-tls", f"--from-file={certs / 'master'}")
    owner.apply(edited("deploy/master", images["run"]))
    master = node.start(owner, *owner.pods(1))
    operators = []
    for name in ("w1", "w2", "w3"):
        run(*SDGMM, "certs", certs, f"--add-worker={name}", f"--host={name}.example")
        namespace = kubernetes.namespace("restricted")
        namespace.kubectl("create", "secret", "generic", "sdgmm-worker-tls", f"--from-file={certs / name}")
        namespace.apply(edited("deploy/operator-restricted", images["worker"]))
        pods = namespace.pods(3)
        public = [each for each in namespace.get("services")["items"] if each["spec"]["type"] == "LoadBalancer"]
        assert [[pod for pod in pods if selects(service, pod)] for service in public] == [[pod] for pod in pods]
        operators.append([node.start(namespace, pod, f"{name}.example") for pod in pods])
    at_once(wait_until_serving, [master, *(machine for machines in operators for machine in machines)])
    at_once(assert_confined, [master, operators[0][0]])

    uploads = checked_job(node, images["run"], certs, seeded=False)["upload_by_worker"]
    for machines in operators:
        addresses = [inspect(each)["NetworkSettings"]["Networks"][node.name]["IPAddress"] for each in machines]
        sent = [uploads.get(f"{address}:50051", 0) for address in addresses]
        assert max(sent) < sum(sent), "one machine took every pass"


def test_the_simulation_runs_a_job_on_its_pool(kubernetes, node, images, edited, tmp_path):
    run(*SDGMM, "certs", certs := tmp_path / "certs", "--host=sdgmm-master,sdgmm-workers")
    namespace = kubernetes.namespace("restricted")
    for role in ("master", "worker"):
        namespace.kubectl("create", "secret", "generic", f"sdgmm-{role}-tls", f"--from-file={certs / role}")
    namespace.apply(edited("deploy", images["run"]))
    namespace.kubectl("scale", "deployment", "sdgmm-worker", "--replicas=3")
    at_once(wait_until_serving, [node.start(namespace, pod) for pod in namespace.pods(4)])
    assert len(checked_job(node, images["run"], certs)["responders"]) == 3


def test_three_jobs_run_a_study(kubernetes, node, images, edited, tmp_path):
    example = ROOT / "examples" / "study"
    parties = {"hospital": "deploy/study-owner", "insurer": "deploy/study-owner", "university": "deploy/study-analyst"}
    for name in parties:
        run(*SDGMM, "study", "key", name, cwd=tmp_path)
    shared = [f"--from-file={path}" for path in (ROOT / "tests/project/study.toml", *tmp_path.glob("*.pem"))]
    containers = []
    for name, overlay in parties.items():
        (claim := tmp_path / name).mkdir()
        for table in example.glob(f"{name}.csv"):
            shutil.copy(table, claim)
        namespace = kubernetes.namespace("restricted")
        namespace.kubectl("create", "configmap", "sdgmm-study", *shared)
        namespace.kubectl("create", "secret", "generic", "sdgmm-study-key", f"--from-file=party.key={claim}.key")
        namespace.apply(edited(overlay, images["run"], {"hospital": name}))
        containers.append(node.start(namespace, *namespace.pods(1), f"{name}.example", claim))
        if len(containers) == 1:  # it waits for the others
            assert_confined(containers[0])
    assert docker("wait", *containers).split() == ["0"] * 3, "\n".join(map(logs, containers))

    joined = pd.read_csv(example / "hospital.csv").merge(pd.read_csv(example / "insurer.csv"))
    summary = sdgmm.Summary.load(tmp_path / "university" / "result.json")
    np.testing.assert_allclose(summary.cov(), joined[["age", "bmi", "admitted"]].cov(), rtol=1e-9)
