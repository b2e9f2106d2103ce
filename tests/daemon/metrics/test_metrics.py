import asyncio
import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from nfvpermit import HostError
from nfvpermit.daemon.api.counts import ApiCounts
from nfvpermit.daemon.counters import sampler as counters
from nfvpermit.daemon.counters.accuracy import PredictionStatus
from nfvpermit.daemon.metrics import MetricsServer, MetricsSettings, server
from nfvpermit.daemon.metrics.families import render
from nfvpermit.daemon.status import (
    DomainStatus,
    ElementStatus,
    ForeignGroupStatus,
    Holding,
    Status,
    Totals,
    VnfStatus,
)
from tests.support.needs import REPO, need_program

AWKWARD = 'a "b"\\\n# HELP x{y="é"} 1'
RULES = REPO / "configs/prometheus-alerts.yml"
DASHBOARD = REPO / "configs/grafana-dashboard.json"
ANY_PORT = MetricsSettings(listen="127.0.0.1:0")
GET = b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n"


def vnf(name, **changes):
    fields = {
        "profile": name,
        "rate_gbps": 2.5,
        "rate_mpps": 3.0,
        "category": "none",
        "guaranteed": True,
        "llc_ways": 3,
        "mba_percent": 70,
        "reason": "",
        "loss_ratio": 0.125,
        "sla_met": False,
        "lost_packets": 900,
        "missed_ticks": 3,
        "prediction": PredictionStatus(
            throughput_kpps=900,
            low_kpps=800,
            high_kpps=1000,
            observed_kpps=600,
            error_ratio=0.5,
            comparisons=12,
            stale=True,
        ),
        "counters": dict.fromkeys(counters.KEYS, 2.0),
    }
    return VnfStatus(name=name, **fields | changes)


def full_status(name="fw", more_vnfs=()):
    """One with a value for every metric."""
    best_effort = Holding(name="best effort", mask=0x7F8, llc_ways=8, mba_percent=30)
    sizes = {"ways": 11, "pool_ways": 9, "pool_percent": 90, "free_ways": 6, "free_percent": 20}
    buffer = {"backlog_bytes": 10, "dropped_packets": 4, "overloaded": False, "reason": ""}
    overlap = ForeignGroupStatus.Overlap(vnf=name, domain=1, mask=0b110)
    return Status(
        tick=12,
        policy="nfvpermit",
        dry_run=False,
        version="1",
        backend="resctrl",
        interval_s=1.0,
        tick_s=0.002,
        max_late_s=0.001,
        totals=Totals(errors={"apply": 2}),
        vnfs=[vnf(name), *more_vnfs],
        domains=[
            DomainStatus(id=1, cpus="0", io_mask=0, best_effort=best_effort, vnfs=[], **sizes)
        ],
        foreign_groups=[ForeignGroupStatus(name=name, shared=[overlap])],
        elements=[ElementStatus(name=name, core=2, share=0.5, cpu_use=0.25, **buffer)],
    )


def page(status):
    counts = ApiCounts()
    counts.requests["status"] += 1
    return b"".join(render(status, counts)).decode()


def values(text):
    return {
        (sample.name.removeprefix("nfvpermit_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def names():
    return {f"nfvpermit_{key[0]}" for key in values(page(full_status()))}


def promtool(*arguments, stdin=None):
    command = [need_program("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


async def connect(metrics):
    return await asyncio.open_connection("127.0.0.1", int(re.search(r":(\d+)/", metrics.url)[1]))


async def fetch(metrics, request=GET):
    reader, writer = await connect(metrics)
    writer.write(request)
    try:
        return await asyncio.wait_for(reader.read(), 30)
    except ConnectionResetError:
        return b""
    finally:
        writer.close()


def test_values_are_in_base_units():
    found = values(page(full_status()))
    expected = {
        ("vnf_ingress_bytes_per_second", "fw"): 312.5e6,
        ("vnf_ingress_packets_per_second", "fw"): 3e6,
        ("vnf_mba_ratio", "fw"): 0.7,
        ("vnf_guaranteed", "fw"): 1,
        ("vnf_loss_ratio", "fw"): 0.125,
        ("vnf_sla_met", "fw"): 0,
        ("vnf_lost_packets_total", "fw"): 900,
        ("vnf_missed_ticks_total", "fw"): 3,
        ("vnf_learning", "fw"): 0,
        ("vnf_predicted_packets_per_second", "fw"): 9e5,
        ("errors_total", "learn"): 0,
        ("vnf_working_set_bytes", "fw"): 2e6,
        ("vnf_shared_ways", "1", "fw", "fw"): 2,
        ("domain_best_effort_ways", "1"): 8,
        ("element_dropped_packets_total", "fw"): 4,
        ("errors_total", "apply"): 2,
        ("errors_total", "reload"): 0,
        ("api_errors_total", "internal"): 0,
        ("ticks_total",): 12,
        ("tick_duration_seconds",): 0.002,
    }
    assert {key: found[key] for key in expected} == expected


def test_what_is_missing_is_absent_and_zero_is_zero():
    blind = vnf("blind", rate_gbps=None, sla_met=None, counters={"ipc": None, "irt": 0.0})
    found = values(page(full_status(more_vnfs=[blind])))
    assert found["vnf_instructions_per_second", "blind"] == 0
    for name in (
        "ingress_bytes_per_second",
        "sla_met",
        "instructions_per_cycle",
        "working_set_bytes",
    ):
        assert (f"vnf_{name}", "blind") not in found
    assert all(key[0].startswith("api_") for key in values(page(None)))


@pytest.mark.parametrize("key", counters.KEYS)
def test_every_counter_of_the_daemon_has_a_metric(key):
    def count(counted):
        return len(values(page(full_status(more_vnfs=[vnf("b", counters=counted)]))))

    assert count({key: 1.0}) == count({}) + 1


def test_users_text_stays_text():
    assert values(page(full_status(AWKWARD)))["vnf_info", "config", AWKWARD, AWKWARD] == 1


def test_another_tools_group_may_have_a_name_that_is_not_utf8():
    status = full_status()
    status.foreign_groups[0].name = "caf\udce9"
    assert ("vnf_shared_ways", "1", "caf\\udce9", "fw") in values(page(status))


def test_promtool_passes_the_metrics():
    many = [vnf(f"vnf{number}") for number in range(100)]
    text = page(full_status(AWKWARD, many))
    assert text.count("\nnfvpermit_vnf_llc_ways{") == 101
    promtool("check", "metrics", stdin=text)


def test_promtool_passes_the_rules_and_their_unit_tests():
    unit_tests = Path(__file__).with_name("alerts_test.yml")
    promtool("check", "rules", "--lint-fatal", RULES)
    promtool("test", "rules", unit_tests)
    tested = re.findall(r'alertname="(\w+)"', unit_tests.read_text())
    assert tested == re.findall(r"alert: (\w+)", RULES.read_text())


def test_promtool_parses_every_query_of_the_dashboard(tmp_path):
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", ())]
    rules = [
        {"record": f"query{number}", "expr": query.replace("$__rate_interval", "1m")}
        for number, query in enumerate(queries)
    ]
    assert len(rules) > 20
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_no_two_panels_of_the_dashboard_overlap_or_share_an_id():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    cells = [
        (place["x"] + x, place["y"] + y)
        for place in (panel["gridPos"] for panel in panels)
        for x in range(place["w"])
        for y in range(place["h"])
    ]
    assert len(set(cells)) == len(cells)
    assert len({panel["id"] for panel in panels}) == len(panels)


def test_every_step_of_the_tick_has_an_error_series_and_an_alert():
    steps = re.findall(r'step\("(\w+)"', (REPO / "nfvpermit/daemon/tick.py").read_text())
    alerted = "|".join(re.findall(r'step=~?"(.*?)"', RULES.read_text())).split("|")
    assert "learn" in steps
    assert set(steps) <= set(alerted)
    assert {("errors_total", step) for step in steps} <= values(page(full_status())).keys()


@pytest.mark.parametrize("path", [RULES, DASHBOARD], ids=lambda path: path.name)
def test_every_metric_that_is_named_exists(path):
    named = set(re.findall(r"nfvpermit_\w+", path.read_text()))
    assert len(named) > 10
    assert named <= names()


def test_the_manual_lists_every_metric_and_alert():
    manual = (REPO / "docs/reference/monitoring.md").read_text()
    listed = set(re.findall(r"`(\w+)`", manual))
    assert {name.removeprefix("nfvpermit_") for name in names()} <= listed
    assert set(re.findall(r"alert: (\w+)", RULES.read_text())) <= listed


def test_it_is_off_by_default_and_on_loopback_when_on():
    assert not MetricsSettings().is_on
    assert not MetricsSettings(enabled=False, listen="127.0.0.1:1").is_on
    assert MetricsSettings(enabled=True).address() == ("127.0.0.1", 9477)


@pytest.mark.parametrize("listen", ["9477", "myhost:9477", "http://127.0.0.1:9477", "[::1]:99999"])
def test_a_bad_address_is_a_problem(listen):
    assert [problem.path for problem in MetricsSettings(listen=listen).problems()] == [("listen",)]


def test_when_off_it_imports_nothing_of_prometheus():
    code = """
import asyncio, sys
from nfvpermit.daemon.metrics import MetricsServer, MetricsSettings
async def main():
    async with MetricsServer(MetricsSettings(), None, None) as server:
        print(server.url, "prometheus_client" in sys.modules)
asyncio.run(main())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "None False\n"


@pytest.mark.parametrize(
    ("request_bytes", "start", "has_metrics"),
    [
        (GET, b"HTTP/1.1 200", True),
        (b"GET /metrics?a=b HTTP/1.0\r\n\r\n", b"HTTP/1.1 200", True),
        (b"HEAD /metrics HTTP/1.1\r\n\r\n", b"HTTP/1.1 200", False),
        (b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.1 404", False),
        (b"POST /metrics HTTP/1.1\r\n\r\n", b"HTTP/1.1 405", False),
        (b"\xff\x00\r\n\r\n", b"HTTP/1.1 405", False),
        (b"GET /" + b"x" * 20_000, b"", False),
    ],
    ids=lambda value: ascii(value)[:30],
)
async def test_http(request_bytes, start, has_metrics):
    async with MetricsServer(ANY_PORT, full_status, ApiCounts()) as metrics:
        response = await fetch(metrics, request_bytes)
    assert response[:12] == start
    assert (b"nfvpermit_ticks_total 12" in response) == has_metrics


async def test_idle_scrapers_neither_pile_up_nor_keep_prometheus_out():
    async with MetricsServer(ANY_PORT, full_status, ApiCounts()) as metrics:
        idle = [await connect(metrics) for _ in range(3 * server.MAX_SCRAPERS)]
        assert b"nfvpermit_ticks_total 12" in await fetch(metrics)
        for reader, _ in idle[: 2 * server.MAX_SCRAPERS]:
            assert await asyncio.wait_for(reader.read(), 5) == b""
    for reader, writer in idle:
        assert await asyncio.wait_for(reader.read(), 5) == b""
        writer.close()


async def test_a_slow_scraper_is_hung_up_on(monkeypatch):
    monkeypatch.setattr(server, "MAX_SCRAPE_S", 0.01)
    async with MetricsServer(ANY_PORT, full_status, ApiCounts()) as metrics:
        assert await fetch(metrics, b"GET /metr") == b""


async def test_a_taken_port_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as other:
        settings = MetricsSettings(listen=f"127.0.0.1:{other.getsockname()[1]}")
        with pytest.raises(HostError, match=r"choose another in \[metrics\]"):
            await MetricsServer(settings, full_status, ApiCounts()).__aenter__()
