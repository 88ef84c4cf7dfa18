"""Stands in for a Kubernetes node where no containers run: kubelet.py KUBECONFIG FOLDER

It takes every pod, runs its container's arguments as a process, restarts and stops that as a
kubelet would, and reports its status. A service's name leads to loopback while it selects a ready
pod. A claim is the folder FOLDER/volumes/CLAIM, whose path replaces that of the mount in the
arguments. Images, users, security settings and limits on resources are ignored.
"""

import base64
import json
import os
import re
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx

NODE = "stand-in"


class Api:
    def __init__(self, kubeconfig):
        config = json.loads(Path(kubeconfig).read_text())
        server, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
        self._http = httpx.Client(
            base_url=f"{server['server']}/api/v1/",
            verify=ssl.create_default_context(cafile=server["certificate-authority"]),
            headers={"Authorization": f"Bearer {user['token']}"},
            timeout=120,
            trust_env=False,
        )

    def send(self, method, path, body=None):
        """The answer, or None if the object is not there."""
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Content-Type": f"application/{kind}"}
        answer = self._http.request(method, path, json=body, headers=headers)
        return None if answer.status_code in (404, 409) else answer.raise_for_status().json()


class Pod:
    def __init__(self, api, folder, described):
        self.api, self.folder, self.spec = api, folder, described["spec"]
        self.name, self.labels = described["metadata"]["name"], described["metadata"]["labels"]
        self.space = f"namespaces/{described['metadata']['namespace']}"
        self.path = f"{self.space}/pods/{self.name}"
        (self.container,) = self.spec["containers"]
        self.ready, self.reported, self.restarts, self.kill_at = False, None, 0, None
        binding = {"metadata": {"name": self.name}, "target": {"name": NODE}}
        api.send("POST", f"{self.path}/binding", binding)
        self.start()

    def environment(self):
        found = {}
        for source in self.container.get("envFrom", ()):
            secret = self.api.send("GET", f"{self.space}/secrets/{source['secretRef']['name']}")
            assert secret or source["secretRef"].get("optional"), source
            for name, value in (secret["data"] if secret else {}).items():
                found[name] = base64.b64decode(value).decode()
        return found | {entry["name"]: entry["value"] for entry in self.container.get("env", ())}

    def arguments(self, variables):
        found = [
            re.sub(r"\$\((\w+)\)", lambda name: variables.get(name[1], name[0]), word)
            for word in self.container["args"]
        ]
        volumes = {volume["name"]: volume for volume in self.spec.get("volumes", ())}
        for mount in self.container.get("volumeMounts", ()):
            claim = volumes[mount["name"]]["persistentVolumeClaim"]["claimName"]
            assert self.api.send("GET", f"{self.space}/persistentvolumeclaims/{claim}"), claim
            place = f"{self.folder}/volumes/{claim}/"
            found = [word.replace(f"{mount['mountPath']}/", place) for word in found]
        return found

    def start(self):
        variables = self.environment()
        home = self.folder / "homes" / self.name
        home.mkdir(parents=True, exist_ok=True)
        with (self.folder / "logs" / f"{self.name}.log").open("a") as log:
            self.process = subprocess.Popen(
                self.arguments(variables),
                env=os.environ | {"HOSTNAME": self.name, "HOME": str(home)} | variables,
                cwd=home,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def has_ended(self):
        """A container's other processes end with its first."""
        if self.process.returncode is None and self.process.poll() is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        return self.process.returncode is not None

    def passes_probe(self):
        if "readinessProbe" not in self.container:
            return True
        ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        port = ports[self.container["readinessProbe"]["tcpSocket"]["port"]]
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def tend(self):
        if self.has_ended() and self.spec["restartPolicy"] == "Always":
            self.restarts += 1
            self.start()
        code = self.process.returncode
        self.ready = code is None and (self.ready or self.passes_probe())
        state = {"running": {}}
        if code is not None:
            state = {"terminated": {"exitCode": code if code >= 0 else 128 - code}}
        container = {key: self.container[key] for key in ("name", "image")}
        container |= {"imageID": "", "ready": self.ready, "restartCount": self.restarts}
        status = {
            "phase": {None: "Running", 0: "Succeeded"}.get(code, "Failed"),
            "conditions": [{"type": "Ready", "status": str(self.ready)}],
            "containerStatuses": [container | {"state": state}],
        }
        if status != self.reported:
            self.api.send("PATCH", f"{self.path}/status", {"status": status})
            self.reported = status

    def stop(self, grace_seconds):
        """Ask first, and kill after the grace period. Returns whether the process has ended."""
        self.ready = False
        if self.kill_at is None:
            self.kill_at = time.monotonic() + grace_seconds
            self.process.terminate()
        if time.monotonic() >= self.kill_at and not self.has_ended():
            os.killpg(self.process.pid, signal.SIGKILL)
        return self.has_ended()


def tend_pods(api, folder, pods):
    listed = {pod["metadata"]["uid"]: pod for pod in api.send("GET", "pods")["items"]}
    for uid in pods.keys() - listed.keys():
        if pods[uid].stop(0):
            del pods[uid]
    for uid, described in listed.items():
        grace = described["metadata"].get("deletionGracePeriodSeconds")
        if grace is None:
            if uid not in pods:
                pods[uid] = Pod(api, folder, described)
            pods[uid].tend()
        elif uid in pods and pods[uid].stop(grace):
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": uid}}
            api.send("DELETE", pods[uid].path, options)


def served_names(api, pods):
    for service in api.send("GET", "services")["items"]:
        wanted = service["spec"].get("selector", {}).items()
        if wanted and any(pod.ready and wanted <= pod.labels.items() for pod in pods.values()):
            name, namespace = service["metadata"]["name"], service["metadata"]["namespace"]
            yield from (name, f"{name}.{namespace}", f"{name}.{namespace}.svc.cluster.local")


def main(kubeconfig, folder):
    api, pods, named = Api(kubeconfig), {}, []
    # The namespace has this file mounted on /etc/hosts, so it is rewritten in place.
    with (folder / "hosts").open("r+") as hosts:
        fixed = len(hosts.read())
        while True:
            tend_pods(api, folder, pods)
            if (names := list(served_names(api, pods))) != named:
                named = names
                hosts.seek(fixed)
                hosts.writelines(f"127.0.0.1 {name}\n" for name in names)
                hosts.truncate()
            time.sleep(0.3)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
