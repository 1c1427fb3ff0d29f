"""The Kubernetes manifests, as far as they can be checked without the control plane of test_kubernetes.py."""

import shutil
import subprocess
from argparse import ArgumentParser
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError, latest_version

from sdgmm.common.rpc.serving import DRAIN_SECONDS
from sdgmm.master.fleet.discovery import parse_entries

DEPLOY = Path(__file__).parents[2] / "deploy"


def by_name(texts):
    return {(each["kind"], each["metadata"]["name"]): each for text in texts for each in yaml.safe_load_all(text)}


RESOURCES = by_name((DEPLOY / "base" / name / f"{name}.yaml").read_text() for name in ("master", "workers"))
SERVICES = {"master": "sdgmm-master", "worker": "sdgmm-workers"}
# The first release in which gRPC probes are stable.
OLDEST = "1.27"

each_role = pytest.mark.parametrize("role", SERVICES)


def pod(role):
    return RESOURCES["Deployment", f"sdgmm-{role}"]["spec"]["template"]


def container(role):
    (only,) = pod(role)["spec"]["containers"]
    return only


def parsed(words):
    """A container's command, as the real command line reads it."""
    program, command, *arguments = words
    assert program == "sdgmm"
    parser = ArgumentParser(allow_abbrev=False)
    import_module(f"sdgmm._cli.commands.{command}").configure(parser)
    return parser.parse_args(arguments)


def flags(role):
    assert container(role)["command"][1] == role
    return parsed(container(role)["command"])


def listening(service_or_rule):
    return [f"0.0.0.0:{port['port']}" for port in service_or_rule["ports"]]


def selected(labels):
    return [role for role in SERVICES if labels.items() <= pod(role)["metadata"]["labels"].items()]


def rendered(folder):
    if not shutil.which("kubectl"):
        pytest.skip("kubectl is not installed")
    found = by_name([subprocess.check_output(["kubectl", "kustomize", DEPLOY / folder], text=True)])
    for resource in found.values():
        kubernetes_validate.validate(resource, OLDEST, strict=True)
    return found


def test_every_manifest_is_applied():
    assert rendered(".").keys() == RESOURCES.keys()


def test_an_operator_runs_only_workers_that_the_master_can_reach_from_outside():
    found = rendered("operator")
    assert {name for _, name in found} == {"sdgmm-worker", "sdgmm-workers"}
    (worker,) = found["Deployment", "sdgmm-worker"]["spec"]["template"]["spec"]["containers"]
    assert {port["name"]: port.get("hostPort") for port in worker["ports"]} == {"grpc": 50051, "metrics": None}
    rule = found["NetworkPolicy", "sdgmm-worker"]["spec"]["ingress"][0]
    assert ([list(peer) for peer in rule["from"]], rule["ports"]) == ([["ipBlock"]], [{"port": 50051}])


def test_a_restricted_operator_has_an_address_for_each_machine_and_sees_who_calls():
    found = rendered("operator-restricted")
    replicas = found["StatefulSet", "sdgmm-worker"]["spec"]["replicas"]
    public = [each["spec"] for each in found.values() if each["spec"].get("type") == "LoadBalancer"]
    assert [service["selector"] for service in public] == [
        {"statefulset.kubernetes.io/pod-name": f"sdgmm-worker-{number}"} for number in range(replicas)
    ]
    assert {service["externalTrafficPolicy"] for service in public} == {"Local"}
    assert found["NetworkPolicy", "sdgmm-worker"] == rendered("operator")["NetworkPolicy", "sdgmm-worker"]


@pytest.mark.parametrize(("folder", "writes"), [("study-owner", False), ("study-analyst", True)])
def test_a_partys_job_opens_the_port_of_its_service_and_only_the_analyst_writes(folder, writes):
    found = rendered(folder)
    (party,) = found["Job", "sdgmm-study"]["spec"]["template"]["spec"]["containers"]
    arguments = parsed([*party["command"], *party["args"]])
    (rule,) = found["NetworkPolicy", "sdgmm-study"]["spec"]["ingress"]
    assert listening(found["Service", "sdgmm-study"]["spec"]) == listening(rule) == [arguments.listen]
    writable = {mount["mountPath"] for mount in party["volumeMounts"] if not mount.get("readOnly")}
    assert writable == ({"/tmp", "/data"} if writes else {"/tmp"})


def test_the_masters_overlay_lists_three_operators_and_no_pool():
    found = rendered("master")
    assert {name for _, name in found} == {"sdgmm-master"}
    (master,) = found["Deployment", "sdgmm-master"]["spec"]["template"]["spec"]["containers"]
    (variable,) = master["env"]
    assert (variable["name"], flags("master").workers) == ("SDGMM_WORKERS", None)
    assert [entry.pool for entry in parse_entries(variable["value"].split(","))] == [False] * 3
    rule = found["NetworkPolicy", "sdgmm-master"]["spec"]["egress"][0]
    assert {key for peer in rule["to"] for key in peer} == {"ipBlock"}
    assert {address.rpartition(":")[2] for address in variable["value"].split(",")} == {str(rule["ports"][0]["port"])}


@pytest.mark.parametrize("version", [OLDEST, latest_version()])
@pytest.mark.parametrize("key", RESOURCES, ids="/".join)
def test_resource_fits_the_schema(key, version):
    kubernetes_validate.validate(RESOURCES[key], version, strict=True)


def test_the_schema_catches_a_misspelt_field():
    broken = deepcopy(RESOURCES["Deployment", "sdgmm-worker"])
    broken["spec"]["template"]["spec"]["containers"][0]["readynessProbe"] = {}
    with pytest.raises(ValidationError, match="readynessProbe"):
        kubernetes_validate.validate(broken, OLDEST, strict=True)


@each_role
def test_service_and_probes_use_the_ports_that_the_process_opens(role):
    service = RESOURCES["Service", SERVICES[role]]["spec"]
    assert selected(service["selector"]) == [role]
    assert listening(service) == [flags(role).listen]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert f"0.0.0.0:{container(role)[probe]['grpc']['port']}" == flags(role).health_listen
    assert f"0.0.0.0:{pod(role)['metadata']['annotations']['prometheus.io/port']}" == flags(role).metrics_listen


def test_master_finds_the_workers_through_a_headless_service():
    prefix, name, port = container("master")["env"][0]["value"].split(":")
    assert prefix == "pool"
    assert RESOURCES["Service", name]["spec"]["clusterIP"] == "None"
    assert flags("worker").listen.endswith(f":{port}")


@each_role
def test_pod_gets_only_its_own_key(role):
    (volume,) = (volume for volume in pod(role)["spec"]["volumes"] if "secret" in volume)
    assert volume["secret"]["secretName"] == f"sdgmm-{role}-tls"
    mounts = {mount["name"]: mount["mountPath"] for mount in container(role)["volumeMounts"]}
    assert mounts[volume["name"]] == flags(role).tls


@each_role
def test_pod_has_time_to_drain(role):
    assert pod(role)["spec"]["terminationGracePeriodSeconds"] > DRAIN_SECONDS


def test_no_node_may_hold_two_workers():
    (rule,) = pod("worker")["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert rule["topologyKey"] == "kubernetes.io/hostname"
    assert selected(rule["labelSelector"]["matchLabels"]) == ["worker"]


def test_only_the_master_may_reach_a_worker():
    policy = RESOURCES["NetworkPolicy", "sdgmm-worker"]["spec"]
    rule, monitoring = policy["ingress"]
    assert listening(monitoring) == [flags("worker").metrics_listen]
    assert selected(policy["podSelector"]["matchLabels"]) == ["worker"]
    assert [selected(peer["podSelector"]["matchLabels"]) for peer in rule["from"]] == [["master"]]
    assert listening(rule) == [flags("worker").listen]


def test_the_master_is_reached_on_its_two_ports_and_reaches_only_workers_and_dns():
    policy = RESOURCES["NetworkPolicy", "sdgmm-master"]["spec"]
    assert selected(policy["podSelector"]["matchLabels"]) == ["master"]
    assert policy["policyTypes"] == ["Ingress", "Egress"]
    clients, monitoring = policy["ingress"]
    assert listening(clients) == [flags("master").listen]
    assert listening(monitoring) == [flags("master").metrics_listen]
    assert all(rule["from"] for rule in policy["ingress"])
    workers, dns = policy["egress"]
    assert [selected(peer["podSelector"]["matchLabels"]) for peer in workers["to"]] == [["worker"]]
    assert listening(workers) == [flags("worker").listen]
    assert {port["port"] for port in dns["ports"]} == {53}
