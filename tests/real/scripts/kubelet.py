"""Stands in for the kubelet and cluster DNS: runs each pod as a process, at an address of its own."""

import http.client
import os
import socket
import subprocess
import threading
import time

from rig.kubernetes import HOST, NETWORK, PORT, until
from rig.machine import ROOT

CORE = "/api/v1/namespaces/default"
SLICES = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices"
ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"


class Kubelet:
    def __init__(self, plane, stickler, edit_config):
        self.plane, self.stickler, self.edit_config = plane, stickler, edit_config
        self.pods, self.pre_stops, self.failures = {}, {}, []
        self.ready = {}
        self.hosts = plane.folder / "hosts"
        self.hosts.write_text("")
        subprocess.run(["mount", "--bind", self.hosts, "/etc/hosts"], check=True)
        subprocess.run(["mount", "-t", "tmpfs", "none", "/var/run"], check=True)
        os.makedirs(ACCOUNT)
        plane.call("POST", "/api/v1/nodes", {"metadata": {"name": "node"}})
        threading.Thread(target=self.watch, daemon=True).start()

    def watch(self):
        while True:
            until("the API server", self.look, 600)
            time.sleep(0.1)

    def look(self):
        for pod in self.plane.call("GET", f"{CORE}/pods")["items"]:
            name = pod["metadata"]["name"]
            if name not in self.pods:
                self.pods[name] = threading.Event()
                threading.Thread(target=self.guard, args=(pod, str(NETWORK[10 + len(self.pods)])), daemon=True).start()
            if "deletionTimestamp" in pod["metadata"]:
                self.pods[name].set()
        ready = {}
        for item in self.plane.call("GET", SLICES)["items"]:
            addresses = [end["addresses"][0] for end in item["endpoints"] or [] if end["conditions"]["ready"]]
            ready.setdefault(item["metadata"]["labels"]["kubernetes.io/service-name"], []).extend(addresses)
        self.ready = ready
        # The file keeps its length, so that no lookup finds it empty.
        with self.hosts.open("r+") as hosts:
            hosts.write("".join(f"{address} stickler-admin\n" for address in ready.get("stickler-admin", [])).ljust(400))
        return True

    def guard(self, pod, address):
        try:
            self.run(pod, address)
        except Exception as error:
            self.failures.append(f"{pod['metadata']['name']}: {error!r}")

    def insist(self, method, path, body=None):
        return until(path, lambda: self.plane.call(method, f"{CORE}/{path}", body))

    def run(self, pod, address):
        name, [container] = pod["metadata"]["name"], pod["spec"]["containers"]
        self.insist("POST", f"pods/{name}/binding", {"metadata": {"name": name}, "target": {"name": "node"}})
        self.report(name, address, False)
        environment = {"PATH": f"{os.path.dirname(self.stickler)}:{os.environ['PATH']}", "HOSTNAME": name}
        if container["name"] == "stickler":
            command = self.prepare_stickler(pod, address, environment)
        else:
            command = ["node", ROOT / "tests/real/apps/express.js", name, "8000", address]
        with (self.plane.folder / f"{name}.out").open("w") as log:
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            until(f"{name} to be ready", lambda: is_ready(container, address))
            self.report(name, address, True)
            self.pods[name].wait()
            if hook := container.get("lifecycle", {}).get("preStop"):
                self.pre_stops[name] = subprocess.run(hook["exec"]["command"], env=environment, stderr=log).returncode
            process.terminate()
            process.wait(pod["spec"]["terminationGracePeriodSeconds"])
        self.insist("DELETE", f"pods/{name}?gracePeriodSeconds=0")

    def report(self, name, address, is_ready):
        condition = {"type": "Ready", "status": str(is_ready)}
        status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}], "conditions": [condition]}
        self.insist("PATCH", f"pods/{name}/status", {"status": status})

    def prepare_stickler(self, pod, address, environment):
        """It gets its service account's token as a pod does, and no other credentials."""
        token = self.insist("POST", f"serviceaccounts/{pod['spec']['serviceAccountName']}/token", {"spec": {}})
        files = {"token": token["status"]["token"], "namespace": "default", "ca.crt": self.plane.authority.read_text()}
        for file, text in files.items():
            with open(f"{ACCOUNT}/{address}", "w") as draft:
                draft.write(text)
            os.rename(draft.name, f"{ACCOUNT}/{file}")
        config = self.plane.folder / f"{address}.yaml"
        text = self.insist("GET", "configmaps/stickler")["data"]["config.yaml"]
        config.write_text(self.edit_config(text).replace("address: :", f"address: {address}:"))
        environment.update(KUBERNETES_SERVICE_HOST=HOST, KUBERNETES_SERVICE_PORT=str(PORT))
        environment["STATE_DIRECTORY"] = str(self.plane.folder / address)
        return [self.stickler, "run", config]


def is_ready(container, address):
    probe, ports = container["readinessProbe"], {port["name"]: port["containerPort"] for port in container["ports"]}
    if "tcpSocket" in probe:
        with socket.create_connection((address, ports[probe["tcpSocket"]["port"]]), 5):
            return True
    connection = http.client.HTTPConnection(address, ports[probe["httpGet"]["port"]], timeout=5)
    connection.request("GET", probe["httpGet"]["path"])
    return connection.getresponse().status == 200
