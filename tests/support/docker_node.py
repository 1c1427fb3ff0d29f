"""In place of a kubelet: run the container of an admitted pod under Docker, as the API server describes it."""

import base64
import os
import subprocess
import uuid
from contextlib import contextmanager

from compose_stack import docker, inspect, wait_until


def selects(service, pod):
    return service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()


def logs(container):
    return subprocess.run(["docker", "logs", container], capture_output=True, text=True).stderr


class DockerNode:
    """All its containers share one network with no way out."""

    def __init__(self, name, folder):
        self.name = name
        self._folder = folder

    def start(self, namespace, pod, public_name=None, claim=None):
        """Return the container. `claim` is the folder that stands for the pod's volume claim.

        The pod answers to the names of its Services and, if one is a load balancer, to `public_name`.
        """
        spec = pod["spec"]
        (container,) = spec["containers"]
        flags = [*_confinement(spec, container), f"--network={self.name}", f"--label=sdgmm.node={self.name}"]
        flags += [f"--env={variable['name']}={variable['value']}" for variable in container.get("env", [])]
        if "workingDir" in container:
            flags.append(f"--workdir={container['workingDir']}")
        for service in namespace.get("services")["items"]:
            if selects(service, pod):
                is_public = service["spec"]["type"] == "LoadBalancer"
                flags.append(f"--network-alias={public_name if is_public else service['metadata']['name']}")
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        for mount in container["volumeMounts"]:
            volume = volumes[mount["name"]]
            folder = claim if "persistentVolumeClaim" in volume else self._fill(namespace, volume)
            _give_to_group(folder, spec["securityContext"]["fsGroup"])
            flags.append(f"--volume={folder}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}")
        program, *arguments = *container["command"], *container.get("args", [])
        return docker("run", "--detach", *flags, f"--entrypoint={program}", container["image"], *arguments).strip()

    def _fill(self, namespace, volume):
        (folder := self._folder / uuid.uuid4().hex).mkdir()
        if "emptyDir" in volume:
            return folder
        if source := volume.get("secret"):
            data = namespace.get("secret", source["secretName"])["data"]
            files = {name: base64.b64decode(text) for name, text in data.items()}
        else:
            source = volume["configMap"]
            files = {name: text.encode() for name, text in namespace.get("configmap", source["name"])["data"].items()}
        for name, content in files.items():
            (folder / name).write_bytes(content)
            (folder / name).chmod(source["defaultMode"])
        return folder


def _confinement(spec, container):
    """The flags for a pod's security settings. Docker's default seccomp profile is what RuntimeDefault asks for."""
    security = container["securityContext"]
    user = inspect(container["image"])["Config"]["User"].partition(":")[0]
    assert not spec["securityContext"]["runAsNonRoot"] or int(user) > 0, "a kubelet would refuse this image"
    flags = [f"--group-add={spec['securityContext']['fsGroup']}"]
    flags += [f"--cap-drop={name}" for name in security["capabilities"]["drop"]]
    if security["readOnlyRootFilesystem"]:
        flags.append("--read-only")
    if not security["allowPrivilegeEscalation"]:
        flags.append("--security-opt=no-new-privileges")
    return flags


def _give_to_group(folder, group):
    """As with fsGroup, root owns the files, and the container reaches them through that group."""
    folder.chmod(0o2770)
    for path in (folder, *folder.iterdir()):
        os.chown(path, 0, group)


def wait_until_serving(container):
    """Ask the health port, as the pod's probes do."""

    def is_serving():
        assert inspect(container)["State"]["Running"], logs(container)
        probe = ["docker", "exec", container, "python", "/opt/compose/probe.py"]
        return "listening on" in logs(container) and subprocess.run(probe, capture_output=True).returncode == 0

    wait_until(is_serving, "a container to serve")


@contextmanager
def docker_node(folder):
    name = f"sdgmmnode{uuid.uuid4().hex[:10]}"
    docker("network", "create", "--internal", name)
    try:
        yield DockerNode(name, folder)
    finally:
        if containers := docker("ps", "--all", "--quiet", "--filter", f"label=sdgmm.node={name}").split():
            docker("rm", "--force", *containers)
        docker("network", "rm", name)
