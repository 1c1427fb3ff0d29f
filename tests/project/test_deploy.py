"""The Kubernetes manifests, as far as they can be checked without a cluster."""

from argparse import ArgumentParser
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError, latest_version

from sdgmm.common.rpc.serving import DRAIN_SECONDS

DEPLOY = Path(__file__).parents[2] / "deploy"
LISTED = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())["resources"]
RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for name in LISTED
    for resource in yaml.safe_load_all((DEPLOY / name).read_text())
}
SERVICES = {"master": "sdgmm-master", "worker": "sdgmm-workers"}
# The first release in which gRPC probes are stable.
OLDEST = "1.27"

each_role = pytest.mark.parametrize("role", SERVICES)


def pod(role):
    return RESOURCES["Deployment", f"sdgmm-{role}"]["spec"]["template"]


def container(role):
    (only,) = pod(role)["spec"]["containers"]
    return only


def flags(role):
    """The container's command, as the real command line reads it."""
    program, command, *arguments = container(role)["command"]
    assert (program, command) == ("sdgmm", role)
    parser = ArgumentParser(allow_abbrev=False)
    import_module(f"sdgmm._cli.commands.{role}").configure(parser)
    return parser.parse_args(arguments)


def selected(labels):
    return [role for role in SERVICES if labels.items() <= pod(role)["metadata"]["labels"].items()]


def test_every_manifest_is_applied():
    assert {path.name for path in DEPLOY.glob("*.yaml")} == {*LISTED, "kustomization.yaml"}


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
    assert [f"0.0.0.0:{port['port']}" for port in service["ports"]] == [flags(role).listen]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert f"0.0.0.0:{container(role)[probe]['grpc']['port']}" == flags(role).health_listen


def test_master_finds_the_workers_through_a_headless_service():
    prefix, name, port = flags("master").workers.split(":")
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
    (rule,) = policy["ingress"]
    assert selected(policy["podSelector"]["matchLabels"]) == ["worker"]
    assert [selected(peer["podSelector"]["matchLabels"]) for peer in rule["from"]] == [["master"]]
    assert [f"0.0.0.0:{port['port']}" for port in rule["ports"]] == [flags("worker").listen]
