"""Rolls the shipped example app under users, and prints what befell them. Usage: rolling_update.py STICKLER"""

import http.client
import itertools
import json
import sys
import tempfile
import threading
import time
from pathlib import Path

from kubelet import CORE, Kubelet
from websockets.sync.client import connect

from rig.kubernetes import control_plane, isolate, until
from rig.machine import ROOT

VISITS = 8
finished, broken, stop = [], [], threading.Event()


def session(user, kubelet):
    """Each request goes to the other replica. The user is then silent for longer than `idle`, but for a WebSocket."""
    jar, turns = {}, itertools.count(user)

    def replica():
        ready = sorted(kubelet.ready["stickler"])
        return ready[next(turns) % len(ready)]

    def ask(path, form=None):
        connection = http.client.HTTPConnection(replica(), 8080, timeout=20)
        headers = {"Cookie": "; ".join(jar.values()), "Content-Type": "application/x-www-form-urlencoded"}
        connection.request("POST" if form else "GET", path, form, headers)
        response = connection.getresponse()
        jar.update((line.split("=")[0], line.split(";")[0]) for line in response.headers.get_all("Set-Cookie", []))
        assert response.status < 400, f"{response.status} from {path}"
        return response.read()

    ask("/login", f"user={user}&token={json.loads(ask('/login'))['token']}")
    with connect(f"ws://{replica()}:8080/", additional_headers={"Cookie": "; ".join(jar.values())}, proxy=None) as socket:
        instance = socket.recv(20)
        for visits in range(1, VISITS + 1):
            assert json.loads(ask("/visit")) == {"instance": instance, "user": str(user), "visits": visits}
            time.sleep(4.5 if visits == VISITS - 1 else 0.2)
            socket.send("ping")
            assert socket.recv(20) == "ping"
    return instance


def arrive(kubelet):
    def live(user):
        try:
            finished.append(session(user, kubelet))
        except Exception as error:
            broken.append(repr(error))

    users = []
    while not stop.wait(0.15) and len(users) < 5000:
        users.append(threading.Thread(target=live, args=(len(users),)))
        users[-1].start()
    for user in users:
        user.join()


def roll(plane):
    def pods(app):
        return {pod["metadata"]["name"] for pod in plane.call("GET", f"{CORE}/pods?labelSelector=app%3D{app}")["items"]}

    def is_settled():
        return [len(kubelet.ready.get(name, [])) for name in ("web", "stickler")] == [5, 2]

    kubelet = Kubelet(plane, sys.argv[1], lambda config: config.replace("idle: 5m", "idle: 3s"))
    plane.start_controllers()
    plane.kubectl("apply", "-f", ROOT / "deploy/kubernetes")
    until("the pods", is_settled)
    time.sleep(2)
    arrivals = threading.Thread(target=arrive, args=(kubelet,), daemon=True)
    arrivals.start()
    old, replica = pods("web"), min(pods("stickler"))
    until("users on every pod", lambda: old <= set(finished) or broken)

    plane.kubectl("rollout", "restart", "deployment/web")
    until("the first deletion", lambda: any(kubelet.pods[name].is_set() for name in old))
    plane.call("DELETE", f"{CORE}/pods/{replica}")
    until("the replica to leave its Service", lambda: len(pods("stickler")) == 3 and len(kubelet.pods) > 9)
    time.sleep(1)
    assert old & pods("web"), "the roll was over before the API server's restart"
    plane.api_server.kill()
    plane.api_server.wait()
    plane.start_api_server()
    until("the roll to end", lambda: not (old & pods("web")) and replica not in pods("stickler") and is_settled(), 240)
    until("users on every new pod", lambda: pods("web") <= set(finished) or broken)
    stop.set()
    arrivals.join()
    pre_stops = list(kubelet.pre_stops.values())
    return {"sessions": len(finished), "broken": broken, "pre_stops": pre_stops, "kubelet": kubelet.failures}


isolate()
with tempfile.TemporaryDirectory() as folder, control_plane(Path(folder)) as plane:
    try:
        print(json.dumps(roll(plane)), flush=True)
    finally:
        for log in sorted(Path(folder).glob("*.out")):
            print(f"--- {log.name}\n{log.read_text()}", file=sys.stderr)
