import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from prometheus_client import CollectorRegistry, Counter, generate_latest

from nfvpermit.daemon.ingress import IngressSettings, counts_loss, host_problems
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network import prometheus
from nfvpermit_drivers.network.prometheus import Exporter, Page, parse_selector


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        server.answering.wait(30)
        page = server.page.encode()
        self.send_response(server.status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(len(page) + server.bytes_withheld))
        self.end_headers()
        self.wfile.write(page)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.page, server.status, server.bytes_withheld, server.paths = vpp(0), 200, 0, []
        server.answering = threading.Event()
        server.answering.set()
        server.handle_error = lambda *_: None
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.answering.set()
        server.shutdown()
        thread.join()


def vpp(seconds, threads=2):
    """Each thread receives 400 packets a second on interface 1, and misses 100."""
    return "# TYPE rx_packets counter\n" + "".join(
        f'{name}{{thread="{thread}",interface="{interface}"}} {count * interface * seconds:e}\n'
        for name, count in (("rx_packets", 400), ("rx_bytes", 400_000), ("rx_packets_missed", 100))
        for thread in range(threads)
        for interface in (1, 11)
    )


def source(server, **changes):
    settings = IngressSettings(
        prometheus=server.url,
        packets_metric='rx_packets{interface="1"}',
        bytes_metric='rx_bytes{ interface = "1", }',
        drops_metric='rx_packets_missed{interface="1"}',
        frame_overhead=0,
    )
    return replace(settings, **changes)


async def test_series_are_summed_and_vnfs_share_a_scrape(sampler, server, tick):
    sources = {
        "all": source(server),
        "bytes": source(server, packets_metric=None, drops_metric=None),
        "packets": source(server, bytes_metric=None, drops_metric=None, frame_overhead=24),
    }
    sampler.configure(sources, Path())
    await sampler.prime()
    server.page = vpp(1)
    rates = await tick()
    assert rates["all"][:5] == pytest.approx((0.008, 0.001, None, 0.2, 200))
    assert rates["bytes"][:5] == pytest.approx((0.0064, None, None, None, None))
    assert rates["packets"][:4] == pytest.approx((0.0008 * 0.672, 0.0008, None, None))
    assert server.paths == ["/metrics"] * 2
    assert [counts_loss(each) for each in sources.values()] == [True, False, False]


async def test_an_exporter_that_refreshes_every_five_seconds_is_steady(sampler, server, tick):
    sampler.configure({"fw": source(server)}, Path())
    rates = []
    for second in range(2, 25):
        server.page = vpp(second // 5 * 5)
        rates.append((await tick())["fw"].gbps)
    assert rates == [None] * 8 + [pytest.approx(0.008)] * 15


async def test_a_new_series_is_no_burst(sampler, server, tick):
    sampler.configure({"fw": source(server)}, Path())
    await sampler.prime()
    server.page = vpp(1000, threads=3)
    assert "was replaced" in (await tick())["fw"].problem


async def test_short_ticks_do_not_flood_the_exporter(sampler, server, clock, tick):
    sampler.configure({"fw": source(server)}, Path())
    await sampler.sample()
    for _ in range(100):
        clock.now += 0.01
        await sampler.sample()
    assert 4 <= len(server.paths) <= 5


@pytest.mark.parametrize(
    ("fault", "metric", "words"),
    [
        ({}, "rx_packet", "did you mean 'rx_packets'?"),
        (
            {},
            'rx_packets{interface="2"}',
            """for example, 'rx_packets{thread="0",interface="1"}'""",
        ),
        ({"page": "<html>"}, "rx_packets", "such as /metrics"),
        ({"page": "rx_packets NaN\n"}, "rx_packets", "gives 'NaN'"),
        ({"page": "rx_packets -1\n"}, "rx_packets", "name a counter"),
        ({"page": "rx_packets +Inf\n"}, "rx_packets", "name a counter"),
        ({"page": "#" * 5000}, "rx_packets", "sends more than"),
        ({"bytes_withheld": 3}, "rx_packets", "no whole HTTP reply"),
        ({"status": 302}, "rx_packets", "HTTP status 302"),
    ],
)
def test_check_names_the_fault(server, monkeypatch, fault, metric, words):
    monkeypatch.setattr(prometheus, "MAX_PAGE_BYTES", 4096)
    vars(server).update(fault)
    [problem] = host_problems(source(server, packets_metric=metric), Path())
    assert words in problem
    assert len(server.paths) == 1


async def test_silence_ends_in_an_error(server):
    server.answering.clear()
    with pytest.raises(DriverError, match="does not answer"):
        await Exporter(server.url, timeout_s=0.05).read(parse_selector("rx_packets"), None, None)


@given(st.dictionaries(st.text('a ",}{=\\\né#', max_size=6), st.integers(0, 2**53), min_size=1))
def test_what_the_official_client_writes_is_read(totals):
    registry = CollectorRegistry()
    counter = Counter("rx", "Packets.", ["port"], registry=registry)
    for label, total in totals.items():
        counter.labels(label).inc(total)
    page = Page(generate_latest(registry).decode())
    for label, total in totals.items():
        escaped = label.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
        assert page.total(parse_selector(f'rx_total{{port="{escaped}"}}'))[0] == total
    assert page.total(parse_selector("rx_total"))[0] == sum(totals.values())


def test_a_timestamp_and_crlf_are_passed_over():
    assert (
        Page("rx 18446744073709551615 1700000000\r\n").total(parse_selector("rx"))[0] == 2**64 - 1
    )


def test_a_sample_may_be_indented():
    page = Page('rx{thread="0"} 5\n  rx{thread="1"} 7\n\trx{thread="2"} 1e1\n# rx 100\n')
    assert page.total(parse_selector("rx"))[0] == 22
