"""Each proxy's config for the same job. The peers are tuned as their manuals advise; Stickler has
its defaults, with metrics, timeouts, probes and live keys all on."""

import grp
import json
import os
import pwd
import re
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal

from . import machine

Name = Literal["stickler", "nginx", "haproxy", "envoy"]
# The same cipher for all, so that only the proxies differ.
CIPHER: str = "TLS_AES_256_GCM_SHA384"
# A megabyte of the zone holds about 4,000 ids, so this matches the million of the other two.
NGINX_LEARN: str = "learn create=$upstream_cookie_sid lookup=$cookie_sid zone=ids:256m timeout=24h header"
NO_STICKY_NGINX: str = "`sticky` needs nginx 1.29.6 or later, which .ci/install installs if it finds micromamba"


@dataclass(frozen=True)
class Job:
    backends: Sequence[int]
    protocol: Literal["http", "http2", "tls", "tcp"] = "http"
    bulk: bool = False
    reloads: bool = False
    # Huge pages make memory grow in steps of 2 MiB, which is half a KiB for each of 4,000 connections.
    huge_pages: bool = True
    sessions: dict[str, object] = field(default_factory=dict)
    # The key is the cookie `sid`. The peers then learn it from responses, as Stickler does with `keep`.
    cookie: bool = False
    state: bool = True
    json_key: bool = False


def _stickler(job: Job, port: int, folder: Path) -> str:
    listener: dict[str, object] = {"address": f"127.0.0.1:{port}"}
    key: object = {"tcp": "client_ip", "http2": "path"}.get(job.protocol, {"cookie": "sid"} if job.cookie else {"header": "X-User"})
    if job.json_key:
        key = {"json": "session_hash"}
    if job.protocol == "tcp":
        listener["protocol"] = "tcp"
    if job.protocol == "tls":
        listener["tls"] = [{"cert": f"{folder}/site.pem", "key": f"{folder}/site.pem"}]
    pool = {"key": [key], "sessions": job.sessions, "backends": [f"127.0.0.1:{b}" for b in job.backends]}
    config = {"workers": 1, "admin": {"address": "127.0.0.1:0"}, "listeners": [listener], "pools": {"web": pool}}
    if not job.state:
        config["state"] = {"enabled": False}
    return json.dumps(config, indent=1)


def nginx_main(folder: Path, name: str) -> str:
    # Some builds assume a group called `nobody`, which Debian lacks.
    user = f"user nobody {grp.getgrgid(pwd.getpwnam('nobody').pw_gid).gr_name};" if os.geteuid() == 0 else ""
    return f"""{user} daemon off; worker_processes 1; worker_rlimit_nofile 19000;
pid {folder}/{name}.pid; error_log stderr; events {{ worker_connections 9000; }}
"""


def nginx_http(folder: Path) -> str:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = " ".join(f"{kind}_temp_path {folder}/temp;" for kind in kinds)
    return f"access_log off; keepalive_requests 1000000000; {paths}"


def _nginx(job: Job, port: int, folder: Path) -> str:
    main = nginx_main(folder, str(port))
    servers = " ".join(f"server 127.0.0.1:{backend};" for backend in job.backends)
    if job.protocol == "tcp":
        return f"""load_module /usr/lib/nginx/modules/ngx_stream_module.so; {main}
stream {{ upstream pool {{ hash $remote_addr consistent; {servers} }}
  server {{ listen 127.0.0.1:{port} backlog=4096; proxy_pass pool; {"proxy_buffer_size 256k;" * job.bulk} }} }}"""
    mode = {"http2": "http2", "tls": "ssl"}.get(job.protocol, "")
    tls = f"""ssl_certificate {folder}/site.pem; ssl_certificate_key {folder}/site.pem;
    ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites {CIPHER};"""
    key = "$uri" if job.protocol == "http2" else "$http_x_user"
    balance = f"sticky {NGINX_LEARN}" if job.cookie else f"hash {key} consistent"
    return f"""{main}http {{ {nginx_http(folder)}
  upstream pool {{ {balance}; {servers}
    keepalive 2048; keepalive_requests 1000000000; }}
  server {{ listen 127.0.0.1:{port} backlog=4096 {mode};
    {tls * (job.protocol == "tls")}
    location / {{ proxy_pass http://pool; proxy_http_version 1.1; proxy_set_header Connection "";
      proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $remote_addr;
      {"proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;" * job.bulk} }} }} }}"""


def _haproxy(job: Job, port: int, folder: Path) -> str:
    """For bulk data, this was its cheapest. `splice-auto` alone seldom splices, and larger buffers cost more."""
    bind = {"http2": "proto h2", "tls": f"ssl crt {folder}/site.pem ciphersuites {CIPHER}"}.get(job.protocol, "")
    balance = {"tcp": "source", "http2": "uri path-only"}.get(job.protocol, "roundrobin" if job.cookie else "hdr(X-User)")
    if job.json_key:
        balance = "hash req.body,json_query('$.session_hash')\n  option http-buffer-request"
    table = """stick-table type string len 32 size 1m expire 24h
  stick store-response res.cook(sid)
  stick match req.cook(sid)"""
    mode = "mode tcp" if job.protocol == "tcp" else "mode http\n  option forwardfor\n  http-reuse always"
    servers = "".join(f"  server s{backend} 127.0.0.1:{backend} id {backend}\n" for backend in job.backends)
    return f"""global
  nbthread 1
  maxconn 6000
  {"tune.pipesize 1048576" * job.bulk}
  {"tune.bufsize 73728" * job.json_key}
listen web
  bind 127.0.0.1:{port} {bind}
  {mode}
  {"option splice-response" * job.bulk}
  timeout connect 2s
  timeout client 75s
  timeout server 75s
  balance {balance}
  {table if job.cookie else "hash-type consistent"}
{servers}"""


def _envoy(job: Job, port: int, folder: Path) -> str:
    def address(port: int) -> object:
        return {"socket_address": {"address": "127.0.0.1", "port_value": port}}

    def typed(kind: str, **settings: object) -> dict[str, object]:
        return {"name": kind, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **settings}}

    policy = {"header": {"header_name": ":path" if job.protocol == "http2" else "x-user"}}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "pool", "hash_policy": [policy]}}
    http = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="in",
        use_remote_address=True,
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[typed("filters.http.router.v3.Router", dynamic_stats=False)],
    )
    tcp = typed("filters.network.tcp_proxy.v3.TcpProxy", stat_prefix="in", cluster="pool", hash_policy=[{"source_ip": {}}])
    chain: dict[str, object] = {"filters": [tcp if job.protocol == "tcp" else http]}
    if job.protocol == "tls":
        pem = {"filename": f"{folder}/site.pem"}
        context = {"tls_certificates": [{"certificate_chain": pem, "private_key": pem}]}
        chain["transport_socket"] = typed("transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=context)
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(backend)}} for backend in job.backends]}]
    cluster = {
        "name": "pool",
        "lb_policy": "RING_HASH",
        "circuit_breakers": {"thresholds": [{"max_connections": 9000}]},
        "load_assignment": {"cluster_name": "pool", "endpoints": endpoints},
    }
    listener = {"address": address(port), "filter_chains": [chain]}
    return json.dumps({"static_resources": {"listeners": [listener], "clusters": [cluster]}})


_CONFIGS = {"stickler": _stickler, "nginx": _nginx, "haproxy": _haproxy, "envoy": _envoy}
binary = cache(machine.stickler)


@cache
def sticky_nginx() -> str | None:
    """An nginx that has `sticky`: the one that .ci/install keeps off the path, or else the system's."""
    for program in filter(None, [machine.find(f"{machine.ROOT}/.conda/sbin/nginx"), machine.find("nginx")]):
        version = re.search(r"/(\d+)\.(\d+)\.(\d+)", subprocess.run([program, "-v"], capture_output=True, text=True).stderr)
        if version and tuple(map(int, version.groups())) >= (1, 29, 6):
            return program
    return None


@dataclass
class Proxy:
    name: Name
    port: int
    file: Path
    server: machine.Server
    reloads: int = 0

    def reload(self, job: Job) -> None:
        """Each in its own graceful way. Stickler needs only the file to be saved."""
        self.reloads += 1
        _save(self.name, job, self.port, self.file)
        if self.name != "stickler":
            os.kill(self.server.process.pid, signal.SIGHUP if self.name == "nginx" else signal.SIGUSR2)


def _save(name: Name, job: Job, port: int, file: Path) -> None:
    draft = file.with_suffix(".draft")
    draft.write_text(_CONFIGS[name](job, port, file.parent))
    draft.replace(file)


@contextmanager
def running(name: Name, job: Job, folder: Path, program: str | None = None) -> Iterator[Proxy]:
    port = machine.free_port()
    file = folder / f"{name}-{port}.yaml"
    _save(name, job, port, file)
    commands: dict[Name, list[object]] = {
        "stickler": ["env", *["MIMALLOC_ALLOW_THP=0"] * (not job.huge_pages), program or binary(), "run", "-c"],
        "nginx": [program or "nginx", "-e", "stderr", "-c"],
        "haproxy": ["haproxy", "-W" if job.reloads else "-db", "-f"],
        "envoy": ["envoy", "--concurrency", 1, "--disable-hot-restart", "-l", "error", "-c"],
    }
    with machine.serving(machine.PROXY_CORE, [*commands[name], file], port, file.with_suffix(".log")) as server:
        yield Proxy(name, port, file, server)
