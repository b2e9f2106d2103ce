import asyncio
import errno
import inspect
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType

import pytest
import zmq

from nfvpermit import HostError, InputError
from nfvpermit import client as client_module
from nfvpermit._common import endpoints, link
from nfvpermit.cli._connect import connect
from nfvpermit.client import ApiError, ApiTimeout, AsyncClient, Client
from tests.support.api import PATIENCE_S, Report, serving
from tests.support.relay import relay_to
from tests.support.waiting import wait_for


class Awaited:
    """An AsyncClient that looks like a Client, so that one test serves both."""

    def __init__(self, *arguments, **options):
        self._client = AsyncClient(*arguments, **options)
        self._runner = asyncio.Runner()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.close()
        self._runner.close()

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *arguments, **fields: self._runner.run(method(*arguments, **fields))

    def events(self, *kinds, **options):
        stream = self._runner.run(self._client.events(*kinds, **options))

        async def next_event():
            return await anext(stream, None)

        return iter(lambda: self._runner.run(next_event()), None)


@pytest.fixture(params=[Client, Awaited])
def make(request):
    return lambda endpoint, timeout=PATIENCE_S, **keys: request.param(
        endpoint, timeout=timeout, **keys
    )


def key_files(keys, name, server="daemon"):
    return {"key": keys[name].secret, "server_key": keys[server].public}


def test_the_public_names_stay():
    assert client_module.__all__ == ["ApiError", "ApiTimeout", "AsyncClient", "Client"]
    assert issubclass(ApiError, HostError)
    assert issubclass(ApiTimeout, HostError)
    for kind in (Client, AsyncClient):
        methods = inspect.getmembers(kind, inspect.isfunction)
        public = {name: list(inspect.signature(m).parameters)[1:] for name, m in methods}
        assert public["__init__"] == ["endpoint", "timeout", "key", "server_key"]
        assert {name: names for name, names in public.items() if name[0] != "_"} == {
            "admit": ["profile", "rate_gbps"],
            "backlog": ["element", "backlog_bytes", "dropped_packets"],
            "batch": ["requests"],
            "call": ["op", "fields"],
            "close": [],
            "colocate": ["functions"],
            "diagnose": ["nf", "traffic", "competitors"],
            "events": ["kinds", "timeout"],
            "forget": ["vnf"],
            "info": [],
            "learnt": [],
            "models": [],
            "predict": ["nf", "traffic", "competitors"],
            "rates": ["after"],
            "reload": [],
            "report": [
                *("vnf", "rate_gbps", "rate_mpps", "loss_ratio", "latency_missed"),
                *("flows", "packet_size", "mtbr"),
            ],
            "status": [],
        }


def test_the_plain_client_imports_little():
    code = "import sys, nfvpermit.client as c; c.Client('ipc://unused'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"asyncio", "structlog", "nfvpermit.daemon"} & set(loaded.stdout.split())


def test_calls_give_results_and_raise_refusals(make, served):
    with make(served.endpoint) as client:
        assert client.status() == {"tick": 7}
        with pytest.raises(ApiError, match="rate_gbps: -1") as refusal:
            client.report("fw", -1)
        assert refusal.value.code == "bad_request"
        client.report("fw", 2.5)
    assert served.reports == [Report("fw", 2.5)]


def test_numpy_values_and_other_containers_are_sent(served):
    numpy = pytest.importorskip("numpy")
    with Client(served.endpoint) as client:
        for numbers in (numpy.arange(4), range(4), (numpy.float32(2), numpy.int64(4))):
            assert client.call("add", numbers=numbers) == {"sum": 6}
        assert client.batch([MappingProxyType({"op": "status"})])[0]["ok"]


@pytest.mark.parametrize("numbers", [object(), [2**70], [0] * 2**20])
def test_what_cannot_be_sent_is_bad_input(served, numbers):
    with Client(served.endpoint) as client, pytest.raises(InputError, match="the request"):
        client.call("add", numbers=numbers)


def test_a_late_reply_is_not_taken_for_the_next(make, served):
    with make(served.endpoint, timeout=0.3) as client:
        with pytest.raises(ApiTimeout, match=r"no reply from the daemon at ipc:.* within 0.3 s"):
            client.call("wait")
        served.release()
        replies = []
        while not replies:  # a busy machine may take longer than that timeout
            try:
                replies.append(client.status())
            except ApiTimeout:
                assert served.server.counts.requests["status"] < 50
    assert replies == [{"tick": 7}]


def test_a_missing_or_stale_socket_fails_at_once(make, folder):
    with make(f"ipc://{folder}/api.sock", timeout=3600) as client:
        with pytest.raises(HostError, match="No such file or directory; start one"):
            client.status()
        with socket.socket(socket.AF_UNIX) as dead:
            dead.bind(str(folder / "api.sock"))
        with pytest.raises(HostError, match="nothing listens there; start one"):
            client.status()


def test_a_forbidden_socket_fails_with_the_remedy(served, monkeypatch):
    monkeypatch.setattr(endpoints, "probe", lambda path: errno.EACCES)  # root is never forbidden
    with Client(served.endpoint) as client, pytest.raises(HostError, match="join that group"):
        client.status()


def test_a_client_outlives_the_daemon_and_sends_nothing_old_to_the_next(make, folder):
    with make(f"ipc://{folder}/api.sock") as client:
        with serving(folder):
            client.status()
        with pytest.raises(HostError, match="no daemon at"):
            client.report("fw", 1)
        with serving(folder) as second:
            assert client.status() == {"tick": 7}
            assert not second.reports


def test_another_program_is_not_taken_for_the_daemon(folder):
    with zmq.Context.instance().socket(zmq.ROUTER) as other, ThreadPoolExecutor(1) as pool:
        other.bind(f"ipc://{folder}/other")
        pool.submit(lambda: other.send_multipart(other.recv_multipart()))
        with Client(f"ipc://{folder}/other", timeout=PATIENCE_S) as client:  # noqa: SIM117
            with pytest.raises(HostError, match="not as nfvpermit does"):
                client.status()


@pytest.mark.parametrize(
    ("endpoint", "timeout", "words"),
    [
        ("localhost:5555", 1, "is not an endpoint"),
        ("tcp://127.0.0.1:5555", 1, "needs your secret key"),
        ("tcp://*:5555", 1, "cannot be called"),
        ("ipc://a", 0, "timeout: 0"),
        ("ipc://a", float("nan"), "timeout: nan"),
    ],
)
def test_bad_arguments_are_refused_before_any_connection(endpoint, timeout, words):
    with pytest.raises(InputError, match=words):
        Client(endpoint, timeout=timeout)


def test_over_tcp_each_wrong_key_is_named(make, remote, keys):
    endpoint = remote.address("remote_endpoint")
    with make(endpoint, **key_files(keys, "reader")) as client:
        assert client.status() == {"tick": 7}
    with make(endpoint, **key_files(keys, "stranger")) as client:
        for _ in range(2):
            with pytest.raises(HostError, match="does not list our key") as refusal:
                client.status()
    assert keys["stranger"].pair.public in str(refusal.value)
    with (
        make(endpoint, **key_files(keys, "reader", server="writer")) as client,
        pytest.raises(HostError, match="server key is this daemon's"),
    ):
        client.status()


def test_a_closed_port_times_out_with_the_cause(make, keys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with (
            make(endpoint, timeout=0.05, **key_files(keys, "reader")) as client,
            pytest.raises(ApiTimeout, match="could not connect"),
        ):
            client.status()


@pytest.mark.parametrize(("count", "length"), [(0, 1), (2500, 1), (40, 20_000)])
def test_a_batch_of_any_size_is_split_to_fit(make, served, count, length):
    requests = ({"op": "report", "vnf": "x" * length, "rate_gbps": n} for n in range(count))
    with make(served.endpoint) as client:
        assert [reply["ok"] for reply in client.batch(requests)] == [True] * count
    assert [report.rate_gbps for report in served.reports] == list(range(count))


def test_threads_may_share_a_client(served):
    with Client(served.endpoint, timeout=PATIENCE_S) as client, ThreadPoolExecutor(4) as pool:
        sums = pool.map(lambda n: client.call("add", numbers=[n])["sum"], range(200))
        assert list(sums) == list(range(200))


async def test_tasks_may_share_a_client_and_be_cancelled(served):
    async with AsyncClient(served.endpoint, timeout=PATIENCE_S) as client:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(client.call("wait"), 0.02)
        served.release()
        results = await asyncio.gather(*(client.call("add", numbers=[n]) for n in range(200)))
    assert [result["sum"] for result in results] == list(range(200))


@pytest.mark.parametrize("key", ["endpoint", "remote_endpoint"])
def test_events_of_the_chosen_kinds_arrive(make, remote, keys, key):
    with make(remote.address(key), **key_files(keys, "reader")) as client:
        events = client.events("migrate", "repair", timeout=PATIENCE_S)
        for tick, kind in enumerate(["change", "migrate", "reload", "repair"]):
            remote.publish(kind, tick)
        assert next(events) == {
            "event": "migrate",
            "tick": 1,
            "name": "fw",
            "reason": "because",
            "details": {},
        }
        assert next(events)["tick"] == 3


def test_a_file_name_that_is_not_utf8_stops_no_event(served):
    with Client(served.endpoint) as client:
        events = client.events(timeout=PATIENCE_S)
        served.publish(reason="read caf\udce9.toml")
        assert next(events)["reason"] == "read caf\\udce9.toml"


def test_a_quiet_stream_times_out(make, served):
    with make(served.endpoint) as client, pytest.raises(ApiTimeout, match="no event"):
        next(client.events(timeout=0.01))


def test_an_unknown_kind_of_event_is_refused(make, served):
    with make(served.endpoint) as client, pytest.raises(InputError, match="mean 'migrate'"):
        client.events("migration")


def test_a_daemon_without_remote_events_says_so(folder, keys, remote_section):
    del remote_section["remote_events"]
    with (
        serving(folder, **remote_section) as served,
        Client(served.address("remote_endpoint"), **key_files(keys, "reader")) as client,
        pytest.raises(HostError, match="set remote_events"),
    ):
        client.events()


def test_a_remote_stream_connects_again_when_its_daemon_falls_silent(remote, keys, monkeypatch):
    monkeypatch.setattr(link, "_HEARTBEAT_MS", 50)
    monkeypatch.setattr(link, "_HEARTBEAT_TIMEOUT_MS", 500)
    real = endpoints.parse_endpoint(remote.address("remote_events"))
    with (
        relay_to(real.port) as relay,
        Client(remote.address("remote_endpoint"), **key_files(keys, "reader")) as client,
    ):
        info = {**client.info(), "events": f"tcp://127.0.0.1:{relay.port}"}
        monkeypatch.setattr(client, "info", lambda: info)
        events = client.events(timeout=PATIENCE_S)
        relay.forget_connections()
        with ThreadPoolExecutor(1) as pool:
            event = pool.submit(next, events)
            wait_for(lambda: remote.publish("repair", 7) or event.done(), "an event")
        assert event.result()["tick"] == 7


def test_a_stream_outlives_a_restart_and_ends_with_its_client(folder):
    heard = []
    with ThreadPoolExecutor(1) as pool, Client(f"ipc://{folder}/api.sock") as client:
        with serving(folder):
            events = client.events()
        follower = pool.submit(lambda: [heard.append(event) for event in events])
        with serving(folder) as second:
            wait_for(lambda: second.publish() or heard, "an event")
    assert follower.result()


def test_a_subscriber_that_never_reads_holds_nothing_up(served):
    with Client(served.endpoint, timeout=PATIENCE_S) as client:
        events = client.events(timeout=0.2)
        served.publish(reason="x" * 2000, times=6000)
        assert client.status() == {"tick": 7}
        heard = []
        with pytest.raises(ApiTimeout):
            heard.extend(events)
    assert len(heard) < 6000


def test_for_a_command_a_bad_request_is_bad_input(served):
    with pytest.raises(InputError) as refusal, connect(served.endpoint, None, None, 30) as client:
        client.call("fail", how="input")
    assert refusal.value.problems == ("first: wrong", "second: wrong")
    with pytest.raises(ApiError), connect(served.endpoint, None, None, 30) as client:
        client.call("fail", how="host")


@pytest.mark.parametrize("name", ["127.0.0.1.key", "127.0.0.1_{port}.key"])
def test_a_fleets_server_keys_may_be_a_folder(folder, remote, keys, name):
    fleet = folder / "fleet"
    fleet.mkdir()
    endpoint, key = remote.address("remote_endpoint"), keys["reader"].secret
    with pytest.raises(InputError, match=r"save that daemon's public key there as 127.0.0.1.key"):
        connect(endpoint, key, fleet, 30).__enter__()
    shutil.copy(keys["stranger"].public, fleet / "127.0.0.1.key")
    shutil.copy(keys["daemon"].public, fleet / name.format(port=endpoint.rpartition(":")[2]))
    for each in (endpoint, remote.endpoint):
        with connect(each, key, fleet, 30) as client:
            assert client.status() == {"tick": 7}
