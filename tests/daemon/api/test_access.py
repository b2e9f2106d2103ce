"""CURVE: who gets in over tcp, and what each may do."""

import msgpack
import pytest
import zmq
from structlog.testing import capture_logs

from nfvpermit import InputError
from tests.support.api import api_settings, ask, plain_socket, read, serving
from tests.support.waiting import wait_for

REPORT = {"op": "report", "vnf": "fw", "rate_gbps": 1}
STATUS = {"op": "status"}


@pytest.fixture
def connect(remote, keys):
    def connect(name, kind=zmq.REQ, to="remote_endpoint", **options):
        server = keys["daemon"]
        return plain_socket(remote.address(to), kind, keys=keys.get(name), server=server, **options)

    return connect


def hears_events(remote, subscriber, tick):
    def heard():
        remote.publish(tick=tick)
        return subscriber.poll(10) and read(subscriber)["tick"] == tick

    return wait_for(heard, "an event")


def test_a_write_key_may_change_things(remote, connect):
    with connect("writer") as req:
        assert ask(req, REPORT)["ok"]
        assert ask(req, {"op": "info"})["result"]["access"] == "write"
    assert len(remote.reports) == 1


def test_a_read_only_key_may_not_even_in_a_batch(remote, connect):
    with connect("reader") as req:
        assert ask(req, STATUS)["ok"]
        error = ask(req, REPORT)["error"]
        replies = ask(req, {"op": "batch", "requests": [REPORT, STATUS]})["result"]["replies"]
    assert error["code"] == replies[0]["error"]["code"] == "forbidden"
    assert "'reader' is read-only" in error["message"]
    assert replies[1]["ok"]
    assert not remote.reports


def test_ipc_is_served_beside_tcp(remote):
    with plain_socket(remote.endpoint) as req:
        assert ask(req, REPORT)["ok"]


def test_tcp_may_be_the_only_endpoint(folder, keys, remote_section):
    del remote_section["remote_endpoint"], remote_section["remote_events"]
    with (
        serving(folder, endpoint="tcp://localhost:0", **remote_section) as served,
        plain_socket(served.endpoint, keys=keys["reader"], server=keys["daemon"]) as req,
    ):
        assert ask(req, {"op": "info"})["result"]["events"] is None
        assert not any(path.is_socket() for path in folder.rglob("*"))


def test_an_unlisted_key_gets_nothing(remote, connect, keys):
    with capture_logs() as lines, connect("stranger", zmq.DEALER) as stranger:
        stranger.send(msgpack.packb(REPORT))
        wait_for(lambda: lines, "the refusal")
        assert not stranger.poll(100)
    assert lines[0]["key"] == keys["stranger"].pair.public
    assert not remote.server.counts.requests


@pytest.mark.parametrize("options", [{}, {"plain_username": b"writer", "plain_password": b"x"}])
def test_a_client_without_curve_gets_nothing(remote, connect, options):
    with connect(None, zmq.DEALER, **options) as bare, connect("reader") as req:
        bare.send(msgpack.packb(REPORT))
        assert ask(req, STATUS)["ok"]
        assert not bare.poll(100)
    assert remote.server.counts.requests == {"status": 1}


def test_only_listed_keys_hear_events(remote, connect):
    with (
        connect("stranger", zmq.SUB, "remote_events", subscribe=b"") as stranger,
        connect(None, zmq.SUB, "remote_events", subscribe=b"") as bare,
        connect("reader", zmq.SUB, "remote_events", subscribe=b"") as reader,
    ):
        wait_for(lambda: remote.server.counts.refused_keys, "the refusal")
        assert hears_events(remote, reader, tick=1)
        assert not stranger.poll(50)
        assert not bare.poll(0)


def test_a_reload_changes_what_open_connections_may_do(remote, connect, keys, remote_section):
    with connect("reader") as reader, connect("writer", zmq.DEALER) as writer:
        assert not ask(reader, REPORT)["ok"]
        assert ask(writer, STATUS)["ok"]
        remote_section["client"] = [
            {"name": "reader", "public_key_file": "reader.key", "access": "write"},
            {"name": "new", "public_key": keys["stranger"].pair.public},
        ]
        remote.do(remote.server.update_access, api_settings(**remote_section))
        writer.send(msgpack.packb(REPORT))
        assert ask(reader, REPORT)["ok"]
        assert not writer.poll(100)
    assert len(remote.reports) == 1
    with connect("stranger") as newcomer:
        assert ask(newcomer, STATUS)["ok"]


def test_a_key_removed_during_its_batch_changes_nothing_more(remote, connect, remote_section):
    with connect("writer") as writer:
        writer.send(msgpack.packb({"op": "batch", "requests": [{"op": "wait"}, REPORT]}))
        wait_for(lambda: remote.waiting, "the batch")
        del remote_section["client"][1]
        remote.do(remote.server.update_access, api_settings(**remote_section))
        remote.release()
        assert read(writer)["result"]["replies"][1]["error"]["code"] == "forbidden"
    assert not remote.reports


def test_a_removed_key_stops_hearing_events(remote, connect, remote_section):
    with (
        connect("writer", zmq.SUB, "remote_events", subscribe=b"") as removed,
        connect("reader", zmq.SUB, "remote_events", subscribe=b"") as kept,
    ):
        assert hears_events(remote, removed, tick=1)
        assert hears_events(remote, kept, tick=1)
        del remote_section["client"][1]
        remote.do(remote.server.update_access, api_settings(**remote_section))
        assert hears_events(remote, kept, tick=2)
        wait_for(lambda: remote.server.counts.refused_keys, "the removed key to try again")
        while removed.poll(50):
            assert read(removed)["tick"] == 1


def test_a_bad_list_leaves_the_old_one(remote, connect, remote_section):
    remote_section["client"] = [{"name": "reader", "public_key_file": "gone.key"}]
    with pytest.raises(InputError, match=r"gone\.key"):
        remote.do(remote.server.update_access, api_settings(**remote_section))
    with connect("writer") as writer:
        assert ask(writer, REPORT)["ok"]
