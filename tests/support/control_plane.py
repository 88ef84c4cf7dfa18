"""Kubernetes' own servers, the Dask operator and an S3 server, on a network with only loopback."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.metadata import files
from pathlib import Path

import pytest
import yaml

from support.deployment import wait_for

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl")
TOOLS = ("unshare", "nsenter", "ip", "openssl")

# The ports can be fixed, since nothing else is on this network.
SERVER = "https://127.0.0.1:6443"
STORAGE = {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9000",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
}

# The first process of the namespaces. When its input closes, all the others end with it.
ISOLATE = """
set -e
ip link set lo up
mount --bind hosts /etc/hosts
mount --bind nsswitch.conf /etc/nsswitch.conf
echo ready
cat
exit
"""


class ControlPlane:
    def __init__(self, folder, holder, stack):
        self.folder, self._stack, self._servers = folder, stack, {}
        spaces = f"/proc/{holder.pid}/ns"
        self._enter = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt"]
        self._enter += [f"--pid={spaces}/pid_for_children", f"--wd={folder}"]
        self.kubeconfig = folder / "kubeconfig"
        # Nothing else is inherited, so no proxy, key or cluster of the user's can be found.
        self._environment = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            "PYTHONUNBUFFERED": "1",
            "HOME": str(folder),
            "KUBECONFIG": str(self.kubeconfig),
            "AWS_EC2_METADATA_DISABLED": "true",
            # Results agree to the last digit only if the same numerical kernels are chosen.
            **{k: v for k, v in os.environ.items() if k.startswith(("OPENBLAS_", "NPY_"))},
        }

    def attempt(self, *command, stdin="", variables=None):
        return subprocess.run(
            [*self._enter, *command],
            input=stdin,
            env=self._environment | (variables or {}),
            capture_output=True,
            text=True,
            timeout=600,
        )

    def run(self, *command, **options):
        ended = self.attempt(*command, **options)
        assert ended.returncode == 0, f"{command}: {ended.stdout}{ended.stderr}"
        return ended.stdout

    def serve(self, name, *command):
        with (self.folder / "logs" / f"{name}.log").open("w") as log:
            self._servers[name] = subprocess.Popen(
                [*self._enter, *command],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._stack.callback(self._servers[name].wait, 120)

    def log(self, name):
        file = self.folder / "logs" / f"{name}.log"
        return file.read_text(errors="replace") if file.exists() else ""

    def wait_for(self, condition, what):
        """Fails at once if a server has ended, and then shows the end of every log."""

        def check():
            ended = [name for name, server in self._servers.items() if server.poll() is not None]
            assert not ended, f"{ended} ended while waiting for {what}"
            return condition()

        try:
            return wait_for(check, what, 600, pause=0.5)
        except AssertionError:
            for file in sorted((self.folder / "logs").iterdir()):
                print(f"--- {file.stem}\n{self.log(file.stem)[-3000:]}")
            raise

    def kubectl(self, *words, stdin=""):
        return self.run("kubectl", f"--kubeconfig={self.kubeconfig}", *words, stdin=stdin)

    def apply(self, *manifests):
        return self.kubectl("apply", "-f", "-", stdin=yaml.safe_dump_all(manifests))

    def get(self, *words):
        return json.loads(self.kubectl("get", "--output=json", *words))

    def s3(self, method, *arguments, **keywords):
        """Call a method of s3fs inside the namespace, the only place where the server is."""
        call = f"{method}(*{list(map(str, arguments))}, **{keywords})"
        code = f"import s3fs; s3fs.S3FileSystem().{call}"
        self.run(sys.executable, "-c", code, variables=STORAGE)

    def start_api_server(self):
        token = secrets.token_hex()
        (self.folder / "tokens.csv").write_text(f"{token},test,test,system:masters\n")
        self.run(
            *[
                "openssl",
                "req",
                "-x509",
                "-newkey",
                "rsa:2048",
                "-nodes",
                "-keyout",
                "key.pem",
                "-out",
                "cert.pem",
            ],
            *["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"],
        )
        server = {"server": SERVER, "certificate-authority": str(self.folder / "cert.pem")}
        context = {"cluster": "test", "user": "test", "namespace": "default"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": context}],
        }
        self.kubeconfig.write_text(json.dumps(config))
        self.serve("etcd", "etcd", "--data-dir=etcd", "--unsafe-no-fsync")
        self.serve(
            "api-server",
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--disable-admission-plugins=ServiceAccount",
            "--authorization-mode=RBAC",
            "--token-auth-file=tokens.csv",
            "--tls-cert-file=cert.pem",
            "--tls-private-key-file=key.pem",
            "--service-account-key-file=key.pem",
            "--service-account-signing-key-file=key.pem",
            f"--service-account-issuer={SERVER}",
        )
        ask = ["kubectl", f"--kubeconfig={self.kubeconfig}", "get", "--raw"]
        for path in ("/readyz", "/api/v1/namespaces/default"):
            self.wait_for(lambda at=path: not self.attempt(*ask, at).returncode, "the API server")
        self.kubectl("label", "namespace/default", "pod-security.kubernetes.io/enforce=restricted")

    def start_operator(self):
        definitions = [file for file in files("dask-kubernetes") if file.match("crds/*.yaml")]
        self.kubectl("create", *(f"--filename={file.locate()}" for file in definitions))
        # kubectl fails, and does not wait, if a definition has no conditions yet.
        wait = "kubectl", f"--kubeconfig={self.kubeconfig}", "wait", "--for=condition=Established"
        self.wait_for(lambda: not self.attempt(*wait, "crd", "--all").returncode, "the definitions")
        self.serve(
            "controllers",
            "kube-controller-manager",
            f"--kubeconfig={self.kubeconfig}",
            "--controllers=deployment,replicaset,garbagecollector",
            "--leader-elect=false",
            "--secure-port=0",
        )
        module = "dask_kubernetes.operator.controller"
        kopf = [sys.executable, "-m", "kopf"]
        self.serve("operator", *kopf, "run", "--module", module, "--all-namespaces")


@contextmanager
def control_plane(folder):
    if os.geteuid() or not all(map(shutil.which, PROGRAMS + TOOLS)):
        pytest.skip(f"needs root, and on the PATH {', '.join(PROGRAMS + TOOLS)}")
    (folder / "logs").mkdir()
    (folder / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    spaces = ["--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        ExitStack() as servers,
        subprocess.Popen(["unshare", *spaces, "sh", "-c", ISOLATE], cwd=folder, **pipes) as holder,
    ):
        assert holder.stdout.readline() == b"ready\n", "could not make the namespaces"
        plane = ControlPlane(folder, holder, servers)
        addresses = json.loads(plane.run("ip", "-json", "address"))
        assert [link["ifname"] for link in addresses if "UP" in link["flags"]] == ["lo"]
        plane.serve("s3", sys.executable, "-m", "moto.server", "--host=127.0.0.1", "--port=9000")
        plane.start_api_server()
        plane.start_operator()
        kubelet = [sys.executable, "-P", Path(__file__).with_name("kubelet.py")]
        plane.serve("kubelet", *kubelet, plane.kubeconfig, folder)
        plane.wait_for(lambda: "Running on" in plane.log("s3"), "the S3 server")
        yield plane
