"""A real Kubernetes control plane on loopback: etcd, the API server and the controller manager. It has no nodes."""

import json
import secrets
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from compose_stack import run, wait_until
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl")
# Other tests use 127.0.0.1, so none can take a port here between its choice and its use.
HOST = "127.77.0.1"


class Namespace:
    def __init__(self, kubeconfig, name):
        self.name = name
        self._kubectl = ("kubectl", f"--kubeconfig={kubeconfig}", f"--cache-dir={kubeconfig.with_name('cache')}")

    def kubectl(self, *arguments, **options):
        return run(*self._kubectl, f"--namespace={self.name}", *arguments, **options)

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "--output=json"))

    def apply(self, folder):
        self.kubectl("apply", "--validate=strict", "--kustomize", folder)

    def refusals(self):
        """Why the controllers could not create pods."""
        return [event["message"] for event in self.get("events")["items"] if event["reason"] == "FailedCreate"]

    def pods(self, count):
        """Wait until that many have been admitted."""

        def have_come():
            assert not self.refusals()
            return len(self.get("pods")["items"]) == count

        wait_until(have_come, f"{count} pods in {self.name}")
        return self.get("pods")["items"]


class ControlPlane:
    def __init__(self, kubeconfig):
        self._kubeconfig = kubeconfig

    def namespace(self, level):
        """Make a namespace that enforces that Pod Security Standard."""
        made = Namespace(self._kubeconfig, f"test-{secrets.token_hex(4)}")
        metadata = {"name": made.name, "labels": {"pod-security.kubernetes.io/enforce": level}}
        made.kubectl("create", "-f-", input=json.dumps({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}))
        wait_until(lambda: made.get("serviceaccounts")["items"], "the account without which no pod is admitted")
        return made


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def _write_credentials(folder, port):
    key = rsa.generate_private_key(65537, 2048)
    (folder / "accounts.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    token = secrets.token_hex(16)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    cluster = {"server": f"https://{HOST}:{port}", "certificate-authority": str(folder / "tls" / "apiserver.crt")}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(kubeconfig))


@contextmanager
def control_plane(folder):
    missing = [program for program in PROGRAMS if not shutil.which(program)]
    assert not missing, f"{', '.join(missing)} not found; `make test-kubernetes` installs them"
    store_port, peer_port, api_port = _free_ports(3)
    store, peer = f"http://{HOST}:{store_port}", f"http://{HOST}:{peer_port}"
    _write_credentials(folder, api_port)
    kubeconfig = folder / "kubeconfig"
    processes = {}

    def is_ready():
        for program, process in processes.items():
            assert process.poll() is None, (folder / f"{program}.log").read_text()[-4000:]
        ask = ["kubectl", f"--kubeconfig={kubeconfig}", "get", "--raw=/readyz"]
        return subprocess.run(ask, capture_output=True).returncode == 0

    with ExitStack() as cleanup:

        def start(program, flags):
            log = cleanup.enter_context((folder / f"{program}.log").open("w"))
            command = [program, *(f"--{name}={value}" for name, value in flags.items())]
            processes[program] = cleanup.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
            cleanup.callback(processes[program].kill)

        start(
            "etcd",
            {
                "listen-client-urls": store,
                "advertise-client-urls": store,
                "listen-peer-urls": peer,
                "initial-advertise-peer-urls": peer,
                "initial-cluster": f"default={peer}",
            },
        )
        start(
            "kube-apiserver",
            {
                "etcd-servers": store,
                "bind-address": HOST,
                "advertise-address": HOST,
                "secure-port": api_port,
                "endpoint-reconciler-type": "none",  # the others refuse a loopback address
                "cert-dir": "tls",
                "token-auth-file": "tokens.csv",
                "authorization-mode": "RBAC",
                "service-account-issuer": "https://kubernetes.default.svc",
                "service-account-key-file": "accounts.key",
                "service-account-signing-key-file": "accounts.key",
                "service-cluster-ip-range": "10.96.0.0/16",
            },
        )
        wait_until(is_ready, "the API server")
        controllers = "deployment,replicaset,statefulset,job,serviceaccount"
        start(
            "kube-controller-manager",
            {"kubeconfig": kubeconfig, "secure-port": 0, "leader-elect": "false", "controllers": controllers},
        )
        yield ControlPlane(kubeconfig)
