"""The API, the keys and the metrics of a real daemon process."""

import re
import shutil
import subprocess
import sys
import urllib.request

import psutil
import pytest
import zmq

from nfvpermit import HostError
from nfvpermit.client import ApiError, Client
from nfvpermit.daemon.status import ElementStatus, ForeignGroupStatus
from nfvpermit.prediction._outlook import Function, Outlook
from tests.support.api import PATIENCE_S, ask, plain_socket, read
from tests.support.daemon import running_daemon
from tests.support.malformed import COMPETITOR, TRAFFIC, WELL_FORMED, malformed_requests
from tests.support.needs import REPO, need_program

DRY_RUN = ("--dry-run", "--host", "xeon-11way")
CONFIG = """
interval = 0.05
[metrics]
listen = "127.0.0.1:0"
[[vnf]]
name = "fw"
profile = "firewall"
cpus = "2"
ingress = { push = true }
"""
MANUAL = REPO / "docs/reference/api.md"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with running_daemon(tmp_path_factory.mktemp("daemon"), CONFIG, *DRY_RUN) as running:
        yield running


def ports(daemon):
    """The daemon's tcp ports, in the order in which it opened them."""
    sockets = sorted(psutil.Process(daemon.process.pid).net_connections("tcp"))
    return list(dict.fromkeys(s.laddr.port for s in sockets if s.status == psutil.CONN_LISTEN))


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_ten_thousand_malformed_requests_each_get_an_error(daemon):
    codes = set()
    with plain_socket(daemon.endpoint, zmq.DEALER) as dealer:
        assert all(ask(dealer, request)["ok"] for request in WELL_FORMED)
        for frames in malformed_requests(10_000, seed=5):
            dealer.send_multipart(frames)
            reply = read(dealer)
            assert not reply["ok"], frames[0][:500]
            assert 0 < len(reply["error"]["message"]) <= 8000
            codes.add(reply["error"]["code"])
        assert all(ask(dealer, request)["ok"] for request in WELL_FORMED)
    assert "internal" not in codes
    assert codes >= {"bad_request", "too_large", "unknown_op", "unsupported_version"}
    assert daemon.after_ticks()["vnfs"][0]["rate_gbps"] == 1.5


def test_each_method_of_the_client_fits_its_operation(daemon):
    client = daemon.client
    assert client.report("fw", 2) == {"vnf": "fw", "rate_gbps": 2}
    assert client.admit("router", 1)["fits"]
    assert client.reload()["added"] == []
    alone = client.predict("flowmonitor", TRAFFIC)["throughput_kpps"]
    assert client.predict("flowmonitor", TRAFFIC, [COMPETITOR])["throughput_kpps"] < alone
    assert client.diagnose("flowmonitor", TRAFFIC, [COMPETITOR])["bottleneck"]
    assert client.colocate([])["residents"] == 1
    assert client.models()["models"][0]["name"] == "flowmonitor"
    with pytest.raises(ApiError, match="element: unknown 'parser'"):
        client.backlog("parser", 100)
    assert not [op for op in client.info()["operations"] if not hasattr(client, op)]


def test_a_change_and_a_need_to_migrate_are_announced(daemon):
    daemon.client.report("fw", 1)
    daemon.after_ticks()
    events = daemon.client.events("change", "migrate", timeout=PATIENCE_S)
    daemon.client.report("fw", 400)
    change, migrate = next(events), next(events)
    assert (change["event"], change["details"]["guaranteed"]) == ("change", False)
    assert (migrate["event"], migrate["name"]) == ("migrate", "fw")


def test_promtool_passes_what_the_daemon_serves(daemon):
    daemon.client.report("fw", 8)
    daemon.after_ticks()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{ports(daemon)[0]}/metrics", timeout=30) as response:
        page = response.read()
    assert b'nfvpermit_vnf_ingress_bytes_per_second{vnf="fw"} 1e+09\n' in page
    command = [need_program("promtool", "prometheus"), "check", "metrics"]
    subprocess.run(command, input=page, check=True, timeout=120)


def test_the_manuals_python_runs(daemon):
    plain, *others = re.findall(r"```py\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert len(plain.strip().split("\n")) <= 10
    assert "nfvpermit" not in plain.replace("/run/nfvpermit/", "")
    for code in (plain, *others):
        code = code.replace("ipc:///run/nfvpermit/api.sock", daemon.endpoint)
        code = code.replace("Client()", f"Client({daemon.endpoint!r})").replace("edge-fw", "fw")
        assert daemon.endpoint in code
        daemon.client.report("fw", 1)
        daemon.after_ticks()
        printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
        assert "fw" in printed


def test_the_manual_names_every_operation_and_field(daemon):
    requests = [
        *WELL_FORMED,
        {"op": "info"},
        {"op": "reload"},
        {"op": "colocate", "functions": []},
    ]
    replies = daemon.client.batch(requests)
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL.read_text()))))
    info = daemon.client.info()
    assert all(reply["ok"] for reply in replies)
    for model in replies[3]["result"]["models"]:
        model["trained_on"].clear()  # keyed by the model's own inputs
    unseen = (Function, Outlook, ElementStatus, ForeignGroupStatus)  # this daemon has none
    assert {field for struct in unseen for field in struct.__struct_fields__} - named == set()
    assert {*info["operations"], *keys_in(requests), *keys_in(replies)} - named == set()
    assert not [kind for kind in info["event_kinds"] if f"`{kind}`" not in MANUAL.read_text()]


def test_the_manual_lists_every_error_code():
    source = "".join(path.read_text() for path in (REPO / "nfvpermit/daemon").rglob("*.py"))
    section = MANUAL.read_text().partition("## Errors")[2].partition("\n## ")[0]
    listed = re.findall(r"^\| `(\w+)`", section, re.MULTILINE)
    assert set(listed) == set(re.findall(r'Refusal\(\s*"(\w+)"', source))


def test_the_remote_example_admits_each_key_as_it_says(cli, tmp_path):
    for name in ("daemon", "noc", "orchestrator", "stranger"):
        assert cli("keygen", tmp_path / "keys" / name).status == 0
    config = re.sub(r":557\d\"", ':0"', (REPO / "configs/remote.toml").read_text())
    config = "interval = 0.05\n" + config.replace("enabled = true", "enabled = false")
    with running_daemon(tmp_path, config, *DRY_RUN) as daemon:
        endpoint = f"tcp://127.0.0.1:{ports(daemon)[0]}"

        def run(command, name):
            keys = ("--key", tmp_path / f"keys/{name}.key_secret")
            server = ("--server-key", tmp_path / "keys/daemon.key")
            return cli(command, "--endpoint", endpoint, *keys, *server, "--timeout", 30, "--json")

        def client(name):
            key, server_key = tmp_path / f"keys/{name}.key_secret", tmp_path / "keys/daemon.key"
            return Client(endpoint, key=key, server_key=server_key, timeout=PATIENCE_S)

        assert run("status", "noc").json["vnfs"][0]["name"] == "edge-fw"
        assert run("status", "stranger")[:2] == run("reload", "noc")[:2] == (1, "")
        with client("noc") as noc, pytest.raises(ApiError, match="read-only"):
            noc.report("edge-fw", 9)
        status = daemon.after_ticks()
        assert (status["vnfs"][0]["rate_gbps"], status["totals"]["reloads"]) == (None, 0)

        shutil.copy(tmp_path / "keys/stranger.key", tmp_path / "keys/noc.key")
        assert run("reload", "orchestrator").status == run("status", "stranger").status == 0
        with client("noc") as noc, pytest.raises(HostError, match="does not list our key"):
            noc.status()
