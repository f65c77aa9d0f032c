"""The backend, and the clients that load a proxy. Each run is bounded, and any error ends the race."""

import http.client
import re
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import machine, proxies
from .turns import Load

CONNECTIONS: int = 64
KEYS: int = 5000
FIELDS: tuple[str, ...] = (
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br",
)
# Keys go round in steps of a large prime, from a random start. With a depth, each is sent once.
_SCRIPT: str = r"""
local head, keys, depth, turn, sent, listed = nil, 0, 0, 0, 0, {}
function init(args)
  head = "GET " .. wrk.path .. " HTTP/1.1\r\nHost: site.test\r\n" .. args[3] .. args[4]
  keys, depth = tonumber(args[1]), tonumber(args[2])
  if args[5] then for key in io.lines(args[5]) do listed[#listed + 1] = key end end
  math.randomseed(os.time())
  turn = math.random(keys)
end
local function one()
  turn = (turn + 104729) % keys
  return head .. (listed[turn + 1] or turn) .. "\r\n\r\n"
end
function request()
  if depth == 1 then return one() end
  if sent > keys + 4 * 64 * depth then os.exit(0) end
  local batch = {}
  for i = 1, depth do batch[i] = one() end
  sent = sent + depth
  return table.concat(batch)
end
"""
_JSON_SCRIPT: str = r"""
local requests, turn = {}, 0
function init(args)
  local message = '{"role":"user","content":"' .. string.rep("lorem ipsum ", 16) .. '"},'
  local data = string.rep(message, math.floor((tonumber(args[1]) - 50) / #message))
  for key = 1, 200 do
    local body = '{"data":[' .. data .. '0],"session_hash":"user-' .. key .. '"}'
    requests[key] = wrk.format("POST", "/", {["Content-Type"] = "application/json"}, body)
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
"""


@contextmanager
def backend(ports: Sequence[int], folder: Path) -> Iterator[None]:
    """An nginx that gives 64 bytes, or a file. It also leaves what the clients need in `folder`."""
    folder.chmod(0o755)
    (folder / "keys.lua").write_text(_SCRIPT)
    (folder / "json.lua").write_text(_JSON_SCRIPT)
    (folder / "paths").write_text("".join(f"http://127.0.0.1/user-{key}\n" for key in range(KEYS)))
    # Stickler hears of every file that is opened beside its config, so these have a folder of their own.
    (folder / "large").mkdir()
    for mebibytes in (1, 64):
        (folder / f"large/{mebibytes}.bin").write_bytes(bytes(mebibytes << 20))
    (folder / "medium").mkdir()
    (folder / "medium/paths").write_text("".join(f"http://127.0.0.1/medium/{key}\n" for key in range(KEYS)))
    (folder / "medium/page").write_bytes(b"x" * 30_000)
    pem = folder / "site.pem"
    certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=site.test"
    subprocess.run([*certificate.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True)
    listens = " ".join(f"listen 127.0.0.1:{port} backlog=4096;" for port in ports)
    file = folder / "backend.conf"
    file.write_text(f"""{proxies.nginx_main(folder, "backend")}
http {{ {proxies.nginx_http(folder)} sendfile on; keepalive_timeout 1h;
  server {{ {listens} location ~ bin$ {{ root {folder}/large; }} location / {{ return 200 "{"x" * 64}"; }}
    location /medium {{ root {folder}; try_files /medium/page =404; sendfile off; output_buffers 1 64k; postpone_output 64k; }}
    location = /login {{ add_header Set-Cookie sid=$request_id; add_header X-Port $server_port; return 200 "{"x" * 64}"; }} }} }}""")
    with machine.serving(machine.LOAD_CORE, ["nginx", "-e", "stderr", "-c", file], ports[-1], folder / "backend.log"):
        yield


@dataclass(frozen=True)
class Wrk:
    path: str = "/"
    scheme: str = "http"
    keys: int = KEYS
    connections: int = CONNECTIONS
    close: bool = False
    key_prefix: str = "X-User: user-"
    # A file of what follows the prefix, in place of numbers.
    key_file: Path | None = None

    def _command(self, proxy: proxies.Proxy, seconds: int, fields: Sequence[str], depth: int) -> list[object]:
        script, url = proxy.file.parent / "keys.lua", f"{self.scheme}://127.0.0.1:{proxy.port}{self.path}"
        lines = "".join(f"{field}\r\n" for field in fields)
        command = ["wrk", "-t1", f"-c{self.connections}", f"-d{seconds}s", "--timeout", "30s", "-s", script, url]
        return [*command, "--", self.keys, depth, lines, self.key_prefix, *filter(None, [self.key_file])]

    def __call__(self, proxy: proxies.Proxy, seconds: int) -> Load:
        """Its work is counted in requests, or for a file, in mebibytes."""

        def work_done(text: str) -> float:
            found = re.search(r"(\d+) requests in \S+, ([\d.]+)(.)B read", text)
            if not found or found[1] == "0" or "Non-2xx" in text or "Socket errors" in text:
                sys.exit(f"{proxy.name} failed requests:\n{text}")
            if self.path.endswith(".bin"):
                return float(found[2]) * 1024.0 ** ("KMGT".index(found[3]) - 1)
            return int(found[1])

        fields = FIELDS + ("Connection: close",) * self.close
        return Load(proxy.server, self._command(proxy, seconds, fields, 1), work_done)

    def make_all_live(self, proxy: proxies.Proxy) -> None:
        machine.output(self._command(proxy, 1800, (), 32), 1800)


def posting_json(size: int, proxy: proxies.Proxy, seconds: int) -> Load:
    url, script = f"http://127.0.0.1:{proxy.port}/", proxy.file.parent / "json.lua"
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "30s", "-s", script, url, "--", size]
    return Load(proxy.server, command, Wrk()(proxy, seconds).work_done)


def require_json_keys(proxy: proxies.Proxy) -> None:
    with closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=10)) as connection:

        def port_of(key: int) -> str:
            connection.request("POST", "/login", f'{{"data":"{"x" * 61_000}","session_hash":"user-{key}"}}')
            response = connection.getresponse()
            response.read()
            return response.headers["X-Port"]

        ports = [port_of(key) for key in range(21)]
        if len(set(ports)) == 1 or ports != [port_of(key) for key in range(21)]:
            sys.exit(f"{proxy.name} did not hash the JSON field")


def log_in(proxy: proxies.Proxy) -> Path:
    """Starts sessions, and gives the file of their cookies."""
    with closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=10)) as connection:
        with proxy.file.with_suffix(".keys").open("w") as cookies:
            for _ in range(KEYS):
                connection.request("GET", "/login")
                response = connection.getresponse()
                response.read()
                print(response.headers["Set-Cookie"], file=cookies)
    return Path(cookies.name)


def require_learning(proxy: proxies.Proxy) -> None:
    """Ends the race unless new ids lead back to their backends, as a proxy that skips the work is cheap."""
    with closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=10)) as connection:

        def login(headers: dict[str, str]) -> http.client.HTTPMessage:
            connection.request("GET", "/login", headers=headers)
            response = connection.getresponse()
            response.read()
            return response.headers

        for _ in range(20):
            first = login({})
            if login({"Cookie": first["Set-Cookie"]})["X-Port"] != first["X-Port"]:
                sys.exit(f"{proxy.name} did not learn an id")


def h2load(proxy: proxies.Proxy, seconds: int, paths: str = "paths", more: Sequence[object] = ()) -> Load:
    def work_done(text: str) -> float:
        found = re.search(r"(\d+) succeeded, 0 failed, 0 errored", text)
        return int(found[1]) if found and found[1] != "0" else sys.exit(f"{proxy.name} failed requests:\n{text}")

    fields = [part for field in FIELDS for part in ("-H", field)]
    urls = ["-B", f"http://127.0.0.1:{proxy.port}", "-i", proxy.file.parent / paths]
    return Load(proxy.server, ["h2load", "-c16", "-m4", "-D", seconds, *fields, *urls, *more], work_done)


@contextmanager
def grpc_backends(folder: Path) -> Iterator[list[int]]:
    """Each reads a call's message, and answers with one of 64 bytes and trailers."""
    message, ports = (59).to_bytes(5, "big") + b"x" * 59, [machine.free_port() for _ in range(4)]
    (folder / "calls").mkdir(exist_ok=True)
    (folder / "calls/paths").write_text("".join(f"http://127.0.0.1/{key}.rpc\n" for key in range(500)))
    (folder / "calls/types").write_text("application/grpc rpc\n")
    for key in range(500):
        (folder / f"calls/{key}.rpc").write_bytes(message)
    nghttpd = ["nghttpd", "--no-tls", "-a", "127.0.0.1", "-d", folder / "calls", "--trailer", "grpc-status: 0"]
    with ExitStack() as stack:
        for port in ports:
            command = [*nghttpd, f"--mime-types-file={folder}/calls/types", port]
            stack.enter_context(machine.serving(machine.LOAD_CORE, command, port, folder / f"{port}.log"))
        yield ports


def calling(proxy: proxies.Proxy, seconds: int) -> Load:
    fields = ["-H", "content-type: application/grpc", "-H", "te: trailers"]
    return h2load(proxy, seconds, "calls/paths", [*fields, "-d", proxy.file.parent / "calls/0.rpc"])


WEBSOCKETS: tuple[object, ...] = (sys.executable, machine.ROOT / "benches/rig/echo.py")


def messaging(proxy: proxies.Proxy, seconds: int) -> Load:
    return Load(proxy.server, [*WEBSOCKETS, "send", proxy.port, CONNECTIONS, seconds], float)


def handshaking(is_resumed: bool, proxy: proxies.Proxy, seconds: int) -> Load:
    """One connection after another, each with one request."""

    def work_done(text: str) -> float:
        found = re.search(r"(\d+) connections in \d+ real seconds, ([1-9]\d*) bytes read per", text)
        marks = "".join(re.findall(r"^[r*3t]+$", text, re.MULTILINE))
        if not found or is_resumed != (marks.count("r") > len(marks) * 0.9):
            sys.exit(f"{proxy.name} did not shake hands as asked:\n{text}")
        return int(found[1])

    mode = "-reuse" if is_resumed else "-new"
    command = ["openssl", "s_time", "-connect", f"127.0.0.1:{proxy.port}", mode, "-www", "/", "-time", max(1, seconds - 1)]
    return Load(proxy.server, command, work_done)


def capacity(proxy: proxies.Proxy) -> float:
    """Small requests a second."""
    seconds = 3
    load = Wrk()(proxy, seconds)
    return load.work_done(machine.output(load.command, seconds)) / seconds


def p99_ms(proxy: proxies.Proxy, seconds: int, rate: float, retries: int) -> float:
    tool = proxy.file.parent / "steady"
    if not tool.exists():
        subprocess.run(["rustc", "--edition=2024", "-O", "-o", tool, machine.ROOT / "benches/rig/steady.rs"], check=True)
    return float(machine.output(["chrt", "--idle", 0, tool, proxy.port, int(rate), seconds, retries], seconds)) / 1000


def idle_kib(proxy: proxies.Proxy, count: int) -> float:
    """Memory per connection that has carried one request."""

    def visit(stack: ExitStack, key: int) -> None:
        client = stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port), timeout=10))
        client.sendall("\r\n".join(["GET / HTTP/1.1", "Host: a", *FIELDS, f"X-User: {key % 50}", "", ""]).encode())
        answer = b""
        while not answer.endswith(b"x" * 64):
            answer += client.recv(4096) or sys.exit(f"{proxy.name} closed a connection")

    with ExitStack() as stack:
        for key in range(100):
            visit(stack, key)
        before = proxy.server.resident_kib()
        for key in range(count):
            visit(stack, key)
        return (proxy.server.resident_kib() - before) / count
