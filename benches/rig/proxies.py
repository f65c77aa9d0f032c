"""Each proxy's config for the same job. The peers are tuned as their manuals advise; Stickler has
its defaults and `keep`, so metrics, timeouts, probes, learning and state on disk are all on."""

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

Name = Literal["stickler", "nginx", "nginx-1.31", "haproxy", "envoy", "caddy"]
# The same cipher for all, so that only the proxies differ.
CIPHER: str = "TLS_AES_256_GCM_SHA384"
# A megabyte of the zone holds about 4,000 ids, so this matches the million of the other two.
NGINX_LEARN: str = "learn create=$upstream_cookie_sid lookup=$cookie_sid zone=ids:256m timeout=24h header"
NO_STICKY_NGINX: str = "`sticky` needs nginx 1.29.6 or later, which .ci/install installs if it finds micromamba"


@dataclass(frozen=True)
class Job:
    backends: Sequence[int]
    protocol: Literal["http", "http2", "tls", "tcp", "grpc", "websocket"] = "http"
    bulk: bool = False
    # Responses of 30 KB, for which the peers get buffers that hold one whole.
    medium: bool = False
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
    key: object = {"tcp": "client_ip", "http2": "path", "grpc": "path"}.get(job.protocol, {"cookie": "sid"} if job.cookie else {"header": "X-User"})
    if job.json_key:
        key = {"json": "session_hash"}
    if job.protocol == "tcp":
        listener["protocol"] = "tcp"
    if job.protocol == "tls":
        listener["tls"] = [{"cert": f"{folder}/site.pem", "key": f"{folder}/site.pem"}]
    pool = {"key": [key], "sessions": {"keep": True, **job.sessions}, "backends": [f"127.0.0.1:{b}" for b in job.backends]}
    if job.protocol == "grpc":
        pool["backend_protocol"] = "http2"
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
    mode = {"http2": "http2", "grpc": "http2", "tls": "ssl"}.get(job.protocol, "")
    tls = f"""ssl_certificate {folder}/site.pem; ssl_certificate_key {folder}/site.pem;
    ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites {CIPHER};"""
    key = "$uri" if job.protocol in ("http2", "grpc") else "$http_x_user"
    balance = f"sticky {NGINX_LEARN}" if job.cookie else f"hash {key} consistent"
    connection = '"upgrade"; proxy_set_header Upgrade $http_upgrade' if job.protocol == "websocket" else '""'
    forward = "grpc_set_header X-Forwarded-For $remote_addr; grpc_pass pool" if job.protocol == "grpc" else "proxy_pass http://pool"
    return f"""{main}http {{ {nginx_http(folder)}
  upstream pool {{ {balance}; {servers}
    keepalive 2048; keepalive_requests 1000000000; }}
  server {{ listen 127.0.0.1:{port} backlog=4096 {mode};
    {tls * (job.protocol == "tls")}
    location / {{ {forward}; proxy_http_version 1.1; proxy_set_header Connection {connection};
      proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $remote_addr;
      {"proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;" * job.bulk}
      {"proxy_buffer_size 32k; proxy_buffers 8 32k;" * job.medium} }} }} }}"""


def _haproxy(job: Job, port: int, folder: Path) -> str:
    """For bulk data, this was its cheapest. `splice-auto` alone seldom splices, and larger buffers cost more."""
    bind = {"http2": "proto h2", "grpc": "proto h2", "tls": f"ssl crt {folder}/site.pem ciphersuites {CIPHER}"}.get(job.protocol, "")
    balance = {"tcp": "source", "http2": "uri path-only", "grpc": "uri path-only"}.get(job.protocol, "roundrobin" if job.cookie else "hdr(X-User)")
    if job.json_key:
        balance = "hash req.body,json_query('$.session_hash')\n  option http-buffer-request"
    table = """stick-table type string len 32 size 1m expire 24h
  stick store-response res.cook(sid)
  stick match req.cook(sid)"""
    mode = "mode tcp" if job.protocol == "tcp" else "mode http\n  option forwardfor\n  http-reuse always"
    servers = "".join(f"  server s{backend} 127.0.0.1:{backend} id {backend}{' proto h2' * (job.protocol == 'grpc')}\n" for backend in job.backends)
    return f"""global
  nbthread 1
  maxconn 6000
  {"tune.pipesize 1048576" * job.bulk}
  {"tune.bufsize 73728" * job.json_key}
  {"tune.bufsize 32768" * job.medium}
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


def _caddy(job: Job, port: int, folder: Path) -> str:
    policy = {"policy": "uri_hash"} if job.protocol == "http2" else {"policy": "header", "field": "X-User"}
    proxy = {
        "handler": "reverse_proxy",
        "upstreams": [{"dial": f"127.0.0.1:{backend}"} for backend in job.backends],
        "load_balancing": {"selection_policy": policy},
        "transport": {"protocol": "http", "keep_alive": {"max_idle_conns_per_host": 2048}},
    }
    server: dict[str, object] = {
        "listen": [f"127.0.0.1:{port}"],
        "protocols": ["h1", "h2c"] if job.protocol == "http2" else ["h1"],
        "automatic_https": {"disable": True},
        "routes": [{"handle": [proxy]}],
    }
    if job.protocol == "tls":
        server["tls_connection_policies"] = [{"default_sni": "site.test", "certificate_selection": {"any_tag": ["site"]}}]
    files = [{"certificate": f"{folder}/site.pem", "key": f"{folder}/site.pem", "tags": ["site"]}]
    apps = {"http": {"servers": {"web": server}}, "tls": {"certificates": {"load_files": files}, "disable_ocsp_stapling": True}}
    return json.dumps({"admin": {"disabled": True, "config": {"persist": False}}, "apps": apps})


_CONFIGS = {"stickler": _stickler, "nginx": _nginx, "nginx-1.31": _nginx, "haproxy": _haproxy, "envoy": _envoy, "caddy": _caddy}
binary = cache(machine.stickler)


@cache
def sticky_nginx() -> str | None:
    """An nginx that has `sticky`: the one that .ci/install keeps off the path, or else the system's."""
    for program in filter(None, [machine.find(f"{machine.ROOT}/.conda/sbin/nginx"), machine.find("nginx")]):
        version = re.search(r"/(\d+)\.(\d+)\.(\d+)", subprocess.run([program, "-v"], capture_output=True, text=True).stderr)
        if version and tuple(map(int, version.groups())) >= (1, 29, 6):
            return program
    return None


def caddy() -> str | None:
    return machine.find(f"{machine.ROOT}/.conda/tools/bin/caddy") or machine.find("caddy")


def can_do(name: Name, job: Job) -> bool:
    """Whether it is installed, and there is a config for this job."""
    is_plain = not (job.reloads or job.cookie or job.json_key)
    return {
        "nginx": not (job.cookie or job.json_key),
        "nginx-1.31": job.protocol != "tcp" and not job.json_key and bool(sticky_nginx()),
        "envoy": is_plain and job.protocol not in ("grpc", "websocket") and bool(machine.find("envoy")),
        "caddy": is_plain and job.protocol not in ("grpc", "tcp") and bool(caddy()),
    }.get(name, True)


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
            os.kill(self.server.process.pid, signal.SIGHUP if self.name.startswith("nginx") else signal.SIGUSR2)


def _save(name: Name, job: Job, port: int, file: Path) -> None:
    draft = file.with_suffix(".draft")
    draft.write_text(_CONFIGS[name](job, port, file.parent))
    draft.replace(file)


@contextmanager
def running(name: Name, job: Job, folder: Path, program: str | None = None) -> Iterator[Proxy]:
    port = machine.free_port()
    file = folder / f"{name}-{port}.{'json' if name == 'caddy' else 'yaml'}"
    _save(name, job, port, file)
    commands: dict[Name, list[object]] = {
        "stickler": ["env", *["MIMALLOC_ALLOW_THP=0"] * (not job.huge_pages), program or binary(), "run", "-c"],
        "nginx": [program or "nginx", "-e", "stderr", "-c"],
        "nginx-1.31": [sticky_nginx(), "-e", "stderr", "-c"],
        "caddy": ["env", f"XDG_DATA_HOME={folder}", f"XDG_CONFIG_HOME={folder}", caddy(), "run", "-c"],
        "haproxy": ["haproxy", "-W" if job.reloads else "-db", "-f"],
        "envoy": ["envoy", "--concurrency", 1, "--disable-hot-restart", "-l", "error", "-c"],
    }
    with machine.serving(machine.PROXY_CORE, [*commands[name], file], port, file.with_suffix(".log")) as server:
        yield Proxy(name, port, file, server)
