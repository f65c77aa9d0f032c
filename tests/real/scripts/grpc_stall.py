"""`serve PORT NAME` is a gRPC echo server. `measure ADDRESS` times calls while others stall."""

import itertools
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
MESSAGE_SIZES = [10, 1_000, 60_000, 1_000_000]


def serve(port: str, _name: str) -> None:
    handlers = {
        "Call": grpc.unary_unary_rpc_method_handler(lambda request, _: request),
        "Echo": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    }
    server = grpc.server(ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler("T", handlers)])
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination(600)


def median_ms(channel: grpc.Channel, size: int) -> float:
    """Every call must be answered in time, and whole."""
    times = []
    for _ in range(50):
        began = time.monotonic()
        assert len(channel.unary_unary("/T/Call")(bytes(size), timeout=10)) == size
        times.append(time.monotonic() - began)
    return 1000 * statistics.median(times)


def measure(address: str) -> None:
    other = grpc.insecure_channel(address, OPTIONS)
    before = [median_ms(other, size) for size in (10, 200_000)]
    last_sent = time.monotonic()

    def messages(size: int) -> Iterator[bytes]:
        nonlocal last_sent
        # Small messages alone would take minutes to fill the buffers on the way.
        for number in itertools.count():
            last_sent = time.monotonic()
            yield bytes(size if number < 20_000 else 60_000)

    channels = [grpc.insecure_channel(address, OPTIONS) for _ in MESSAGE_SIZES]
    unread = [it.stream_stream("/T/Echo")(messages(size)) for it, size in zip(channels, MESSAGE_SIZES, strict=True)]
    deadline = time.monotonic() + 120
    while time.monotonic() < last_sent + 1:
        assert time.monotonic() < deadline, "the streams never stalled"
        time.sleep(0.1)
    during = [median_ms(other, size) for size in (10, 200_000)]
    assert [len(next(stream)) for stream in unread] == MESSAGE_SIZES
    print(f"median ms of small and large calls: {before[0]:.2f} and {before[1]:.2f} before,", end=" ")
    print(f"{during[0]:.2f} and {during[1]:.2f} while {len(unread)} streams stall")


if sys.argv[1] == "serve":
    serve(*sys.argv[2:])
else:
    measure(sys.argv[2])
