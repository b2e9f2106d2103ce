"""A round trip beside a bare echo, and how late the ticks of a daemon under siege start."""

import itertools
import multiprocessing
import socket
import statistics
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress

import msgpack
import psutil
import zmq

from benchmarks.report import figure, heading
from nfvpermit._common.endpoints import MAX_BATCH_BYTES, MAX_BATCH_REQUESTS
from nfvpermit.prediction._inputs import MAX_COMPETITORS
from tests.support.api import plain_socket
from tests.support.daemon import running_daemon
from tests.support.malformed import COMPETITOR, PREDICT, TRAFFIC, malformed_requests

SIEGE_S = 4
ROUNDS, TRIPS_A_ROUND = 20, 500
VNF_NAMES = ["fw", *(f"vnf{number}" for number in range(1, 7))]
STATUS = {"op": "status"}
CROWDED = {**PREDICT, "op": "diagnose", "competitors": [COMPETITOR] * MAX_COMPETITORS}


@contextmanager
def daemon_with(interval):
    vnfs = "".join(
        f'[[vnf]]\nname = "{name}"\nprofile = "firewall"\ncpus = {cpu}\n'
        "ingress = { push = true }\n"
        for cpu, name in enumerate(VNF_NAMES)
    )
    config = f'interval = {interval}\n[metrics]\nlisten = "127.0.0.1:0"\n{vnfs}'
    with (
        tempfile.TemporaryDirectory() as folder,
        running_daemon(folder, config, "--dry-run", "--host", "xeon-11way") as daemon,
    ):
        for name in VNF_NAMES:
            daemon.client.report(name, 0.5)
        yield daemon


def echo(endpoint):
    router = zmq.Context.instance().socket(zmq.ROUTER)
    router.bind(endpoint)
    while True:
        router.send_multipart(router.recv_multipart())


@contextmanager
def bare_echo():
    """A blocking ROUTER in a process of its own, which does not even decode."""
    with tempfile.TemporaryDirectory() as folder:
        endpoint = f"ipc://{folder}/echo"
        process = multiprocessing.get_context("spawn").Process(target=echo, args=[endpoint])
        process.start()
        try:
            yield endpoint
        finally:
            process.kill()
            process.join()


def round_trips():
    heading("API round trip over ipc (median, a REQ client that packs and unpacks)")
    requests = [
        {**PREDICT, "traffic": {**TRAFFIC, "flows": 10_000 + 100 * number}}
        for number in range(TRIPS_A_ROUND)
    ]
    with (
        daemon_with(interval=1) as daemon,
        bare_echo() as echo_endpoint,
        plain_socket(echo_endpoint) as to_echo,
        plain_socket(daemon.endpoint) as to_daemon,
    ):

        def trip(req, request):
            req.send(msgpack.packb(request))
            return msgpack.unpackb(req.recv())

        assert trip(to_daemon, PREDICT)["ok"]
        ways = {
            "bare echo": lambda request: trip(to_echo, request),
            "predict": lambda request: trip(to_daemon, request),
            "predict through Client": lambda request: daemon.client.predict(
                request["nf"], request["traffic"], request["competitors"]
            ),
            "status of 7 VNFs": lambda _: trip(to_daemon, STATUS),
        }
        times = {name: [] for name in ways}
        # In turns, so that a change in the machine's load falls on all alike.
        for _, (name, way), request in itertools.product(range(ROUNDS), ways.items(), requests):
            times[name].append(seconds(way, request))
        batch_s = min(seconds(daemon.client.batch, requests) for _ in range(ROUNDS))
    medians = {name: statistics.median(found) for name, found in times.items()}
    for name, median in medians.items():
        figure(name, 1e6 * median, "us")
    figure("predict over bare echo", medians["predict"] / medians["bare echo"], "x", at_most=2.5)
    figure(f"predict, each of a batch of {len(requests)}", 1e6 * batch_s / len(requests), "us")


def seconds(function, argument):
    started = time.perf_counter()
    function(argument)
    return time.perf_counter() - started


def flood(messages, *, clients=4, reads=True):
    """A siege in which DEALERs send these messages over and over, as fast as they are taken."""

    def besiege(daemon, until, held):
        supply = itertools.cycle(messages)
        poller = zmq.Poller()
        for _ in range(clients):
            dealer = plain_socket(daemon.endpoint, zmq.DEALER, sndhwm=50, rcvhwm=1000 * reads or 1)
            poller.register(held.enter_context(dealer), zmq.POLLOUT | zmq.POLLIN * reads)
        while time.monotonic() < until:
            for dealer, ready in poller.poll(10):
                if ready & zmq.POLLOUT:
                    dealer.send_multipart(next(supply))
                with suppress(zmq.Again):
                    while ready & zmq.POLLIN:
                        dealer.recv(zmq.DONTWAIT)

    return besiege


def scrapers(daemon, until, held):
    """Scrapes back to back, beside connections that say nothing or never read."""
    listening = psutil.Process(daemon.process.pid).net_connections("tcp")
    address = next(each.laddr for each in listening if each.status == psutil.CONN_LISTEN)
    request = b"GET /metrics HTTP/1.1\r\n\r\n"
    for number in itertools.takewhile(lambda _: time.monotonic() < until, range(20_000)):
        if number < 200:
            held.enter_context(socket.create_connection(address)).sendall(request * (number % 2))
        else:
            with socket.create_connection(address, timeout=10) as scraper:
                scraper.sendall(request)
                assert b"nfvpermit_ticks_total" in scraper.makefile("rb").read()


def packed(*requests):
    return [[msgpack.packb(request)] for request in requests]


def batch_of(request):
    """The largest batch of it that the daemon takes."""
    fitting = (MAX_BATCH_BYTES - 100) // len(msgpack.packb(request))
    return {"op": "batch", "requests": [request] * min(fitting, MAX_BATCH_REQUESTS)}


def sieges():
    """The row without a client shows how late the machine alone makes a tick."""
    heading(f"The latest start of any tick (7 VNFs, 20 ms interval, {SIEGE_S} s each)")
    for name, besiege in {
        "no client": lambda *_: time.sleep(SIEGE_S),
        "flood of status and predict": flood(packed(STATUS, PREDICT)),
        "flood of admit": flood(packed({"op": "admit", "profile": "router", "rate_gbps": 3})),
        "flood of diagnoses of the most competitors": flood(packed(CROWDED)),
        "flood of full batches": flood(packed(batch_of(PREDICT))),
        "flood of malformed requests": flood(list(malformed_requests(5000, seed=1))),
        "client that never reads": flood(packed(STATUS), clients=1, reads=False),
        "client that never reads batches": flood(packed(batch_of(STATUS)), clients=1, reads=False),
        "eager and idle scrapers": scrapers,
    }.items():
        with daemon_with(interval=0.02) as daemon, ExitStack() as held:
            process = psutil.Process(daemon.process.pid)
            before = process.memory_info().rss
            besiege(daemon, time.monotonic() + SIEGE_S, held)
            growth = process.memory_info().rss - before
            figure(name, 1000 * daemon.after_ticks(1)["max_late_s"], "ms", at_most=10)
            figure("  growth of resident memory", growth / 2**20, "MiB")


def main():
    round_trips()
    sieges()


if __name__ == "__main__":
    main()
