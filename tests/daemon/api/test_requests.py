"""The protocol, as a client of plain pyzmq and msgpack sees it."""

import msgpack
import pytest
import zmq
from structlog.testing import capture_logs

from nfvpermit import __version__
from nfvpermit._common.endpoints import MAX_BATCH_BYTES, MAX_BATCH_REQUESTS, MAX_REQUEST_BYTES
from nfvpermit.daemon.api import dispatch, router
from tests.support.api import Report, ask, plain_socket, read, serving
from tests.support.waiting import wait_for

STATUS = {"op": "status"}
STATUS_REPLY = {"ok": True, "result": {"tick": 7}}


@pytest.fixture
def req(served):
    with plain_socket(served.endpoint) as socket:
        yield socket


@pytest.fixture
def dealer(served):
    with plain_socket(served.endpoint, zmq.DEALER) as socket:
        yield socket


def nested(depth):
    return b"\x91" * depth + b"\x00"


def test_a_handler_gets_the_typed_request(served, req):
    reply = ask(req, {"op": "report", "v": 1, "vnf": "fw", "rate_gbps": 3})
    assert reply == {"ok": True, "result": {}}
    assert served.reports == [Report("fw", 3.0)]


@pytest.mark.parametrize("envelope", [[], [b""], [b"hop", b""]])
def test_a_dealer_gets_back_the_envelope_that_it_sent(dealer, envelope):
    dealer.send_multipart([*envelope, msgpack.packb(STATUS)])
    *route, body = dealer.recv_multipart()
    assert (route, msgpack.unpackb(body)) == (envelope, STATUS_REPLY)


def test_a_req_socket_may_correlate(served):
    with plain_socket(served.endpoint, req_correlate=1, req_relaxed=1) as socket:
        assert ask(socket, STATUS) == STATUS_REPLY


@pytest.mark.parametrize("request_id", [0, -1, 2**64 - 1, "", "é", b"\xff", None, [1, {"a": 2.5}]])
def test_any_id_is_echoed_in_replies_and_errors(req, request_id):
    assert ask(req, {**STATUS, "id": request_id}) == {**STATUS_REPLY, "id": request_id}
    for message in ({"op": "nothing"}, {}, {"op": "add"}, {"op": "fail_later", "how": "host"}):
        assert ask(req, {**message, "id": request_id})["id"] == request_id


@pytest.mark.parametrize(
    ("message", "code", "words"),
    [
        (b"", "bad_request", "not msgpack"),
        (b"\xc1", "bad_request", "not msgpack"),
        (b'{"op": "status"}', "bad_request", "looks like JSON"),
        (msgpack.packb(STATUS) * 2, "bad_request", "trailing"),
        (b"\x81\xa1x\xdd\xff\xff\xff\xff", "bad_request", "truncated"),
        (b"\x81\xa2op\xa2\xff\xfe", "bad_request", "cannot be read"),
        (["status"], "bad_request", "not a map"),
        ({}, "bad_request", "op: missing"),
        ({"op": 3}, "bad_request", "op: 3 is not text"),
        ({"op": "staus"}, "unknown_op", "did you mean 'status'?"),
        ({**STATUS, "v": 2}, "unsupported_version", "v: 2"),
        ({**STATUS, "v": True}, "unsupported_version", "v: true"),
        ({**STATUS, "id": "x" * 2000}, "too_large", "id: longer"),
        ({**STATUS, "verbose": 1}, "bad_request", "verbose: unknown key"),
        ({"op": "report", "vnf": "a", "rate_gbps": float("nan")}, "bad_request", "rate_gbps: nan"),
        ({"op": "report", "vnf": "a", "rate_gbps": True}, "bad_request", "rate_gbps: true"),
        ({"op": "add", "numbers": [1, -1]}, "bad_request", "numbers[1]: -1 must be 0 or more"),
        ({"op": "add", "numbers": [1] * 500 + [-1]}, "bad_request", "numbers[500]: expected"),
        (b"\x82\xa2op\xa3add\xa7numbers" + nested(20), "bad_request", "nested deeper"),
        (b"\x82\xa2op\xa3add\xa7numbers" + nested(200_000), "bad_request", "nested deeper"),
        (b"\x82\xa2op\xa6status\xa2id" + nested(20), "bad_request", "nested deeper"),
        ({"op": "add", "numbers": [0] * MAX_REQUEST_BYTES}, "too_large", "32,768"),
        (b"\x00" * (MAX_BATCH_BYTES + 1), "too_large", "262,144"),
        ({"op": "batch"}, "bad_request", "requests"),
        ({"op": "batch", "requests": 3}, "bad_request", "requests: expected"),
        ({"op": "batch", "requests": [STATUS] * (MAX_BATCH_REQUESTS + 1)}, "too_large", "1,000"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_bad_request_is_told_why(req, message, code, words):
    reply = ask(req, message)
    assert (reply["ok"], reply["error"]["code"]) == (False, code)
    assert words in reply["error"]["message"]
    assert ask(req, STATUS) == STATUS_REPLY


def test_every_mistake_of_a_request_is_listed(req):
    message = ask(req, {"op": "report", "vnf": 4, "rate_gpbs": 1})["error"]["message"]
    assert message.split("\n") == [
        "rate_gpbs: unknown key; did you mean 'rate_gbps'?",
        "vnf: 4 must be text in quotes",
        "rate_gbps: missing; give a number",
    ]


@pytest.mark.parametrize("op", ["fail", "fail_later"])
@pytest.mark.parametrize(
    ("how", "code", "message"),
    [
        ("input", "bad_request", "first: wrong\nsecond: wrong"),
        ("host", "failed", "the host said no"),
        ("driver", "failed", "the kernel said no"),
        ("path", "failed", "cannot read caf\\udce9.csv"),
        ("refusal", "not_ready", "ask later"),
        ("bug", "internal", "the daemon hit a bug (ZeroDivisionError); see its log"),
        ("unencodable", "internal", "the daemon hit a bug (TypeError); see its log"),
    ],
)
def test_a_handlers_error_has_its_code(served, req, op, how, code, message):
    with capture_logs() as lines:
        assert ask(req, {"op": op, "how": how})["error"] == {"code": code, "message": message}
    assert len(lines) == (code == "internal")
    assert served.server.counts.errors == {code: 1}


def test_a_bug_cannot_fill_the_log(req):
    with capture_logs() as lines:
        for _ in range(100):
            ask(req, {"op": "fail", "how": "bug"})
    assert [line["times"] for line in lines] == [1, 2, 4, 8, 16, 32, 64]


def test_only_known_operations_are_counted_by_name(served, req):
    for op in ("status", "status", "made-up"):
        ask(req, {"op": op})
    assert served.server.counts.requests == {"status": 2}
    assert served.server.counts.errors == {"unknown_op": 1}


def test_info_describes_the_daemon(folder, req):
    info = ask(req, {"op": "info"})["result"]
    assert {"batch", "info", "status"} < set(info.pop("operations"))
    assert {"change", "migrate"} < set(info.pop("event_kinds"))
    events = f"ipc://{folder}/api.events"
    assert info == {"access": "write", "version": __version__, "v": 1, "events": events}


@pytest.mark.parametrize("extra_frames", [1, router.MAX_FRAMES, 20_000])
def test_a_message_of_several_frames_gets_one_error(served, req, extra_frames):
    report = msgpack.packb({"op": "report", "vnf": "fw", "rate_gbps": 1})
    req.send_multipart([b"x"] * extra_frames + [report])
    assert "several frames" in read(req)["error"]["message"]
    assert ask(req, STATUS) == STATUS_REPLY
    assert not served.reports


def test_a_client_may_leave_while_its_long_message_is_read(served, req):
    with plain_socket(served.endpoint, zmq.DEALER, linger=-1) as leaver:
        leaver.send_multipart([b"x"] * 20_000)
    wait_for(lambda: served.server.counts.errors, "the message to be read")
    assert ask(req, STATUS) == STATUS_REPLY


def test_a_frame_past_the_limit_ends_the_connection_unread(served, dealer, req):
    with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        dealer.send(b"\x00" * (router.MAX_FRAME_BYTES + 1))
        assert monitor.poll(30_000)
        dealer.disable_monitor()
    assert ask(req, STATUS) == STATUS_REPLY
    assert not served.server.counts.errors


def test_a_waiting_request_holds_up_no_other(served, dealer):
    dealer.send(msgpack.packb({"op": "wait", "id": 1}))
    assert ask(dealer, {**STATUS, "id": 2})["id"] == 2
    served.release()
    assert read(dealer) == {"ok": True, "result": {"waited": True}, "id": 1}


@pytest.mark.parametrize(
    ("slow", "limit"),
    [
        ({"op": "wait"}, dispatch.MAX_WAITING),
        ({"op": "batch", "requests": [{"op": "wait"}]}, dispatch.MAX_WAITING_BATCHES),
    ],
)
def test_waiting_requests_queue_and_are_bounded(served, dealer, slow, limit):
    for _ in range(limit):
        dealer.send(msgpack.packb(slow))
    assert ask(dealer, slow)["error"]["code"] == "busy"
    assert served.waiting == 1
    assert ask(dealer, STATUS) == STATUS_REPLY
    served.release()
    assert all(read(dealer)["ok"] for _ in range(limit))
    assert ask(dealer, slow)["ok"]


def test_the_server_stops_although_requests_wait(folder):
    with serving(folder) as served, plain_socket(served.endpoint, zmq.DEALER) as socket:
        socket.send(msgpack.packb({"op": "wait"}))
        socket.send(msgpack.packb({"op": "batch", "requests": [{"op": "wait"}]}))
        wait_for(lambda: served.server.counts.requests["wait"] == 2, "the requests")
    assert not list(folder.iterdir())


def test_no_wake_up_is_lost_when_slow_and_quick_replies_mix(dealer):
    ops = [{"op": "fail_later", "how": "host"}, STATUS, {"op": "batch", "requests": [STATUS]}]
    for first in range(0, 3000, 6):
        for number in range(first, first + 6):
            dealer.send(msgpack.packb({**ops[number % 3], "id": number}))
        assert {read(dealer)["id"] for _ in range(6)} == set(range(first, first + 6))


@pytest.mark.parametrize("op", ["fail", "fail_later"])
def test_a_thousand_requests_may_be_in_flight(served, dealer, op):
    for number in range(1000):
        dealer.send(msgpack.packb({"op": op, "how": "host", "id": number}))
    assert [read(dealer)["id"] for _ in range(1000)] == list(range(1000))
    assert served.server.counts.errors == {"failed": 1000}


def test_a_client_that_never_reads_loses_only_its_own_replies(served, req):
    with plain_socket(served.endpoint, zmq.DEALER, rcvhwm=1) as deaf:
        for _ in range(3000):
            deaf.send(msgpack.packb({"op": "fill", "size": 4000}))
        wait_for(lambda: served.server.counts.requests["fill"] == 3000, "the requests")
        assert ask(req, STATUS) == STATUS_REPLY
        assert served.server.counts.dropped_replies > 3000 - 2 * router.MAX_UNREAD_REPLIES


def test_few_large_replies_are_kept_for_a_client_that_does_not_read(served, req):
    large, counts = {"op": "fill", "size": 2**20}, served.server.counts
    with plain_socket(served.endpoint, zmq.DEALER, rcvhwm=1) as deaf:
        for _ in range(60):
            deaf.send(msgpack.packb(large))
        wait_for(lambda: counts.requests["fill"] == 60, "the requests")
        assert ask(req, large)["ok"]
        kept = 60 - counts.dropped_replies
        assert 8 <= kept <= 16
        assert all(read(deaf)["ok"] for _ in range(kept))
        assert ask(deaf, large)["ok"]


def test_a_batch_answers_each_request_in_order(served, req):
    served.release()
    requests = [
        {"op": "add", "numbers": [1, 2], "id": "a"},
        {"op": "add", "numbers": "x"},
        {"op": "wait"},
        7,
        {"op": "batch", "requests": []},
        STATUS,
    ]
    reply = ask(req, {"op": "batch", "requests": requests, "id": 9})
    replies = reply["result"]["replies"]
    assert reply["id"] == 9
    assert replies[0] == {"ok": True, "result": {"sum": 3.0}, "id": "a"}
    assert [r["ok"] for r in replies] == [True, False, True, False, False, True]
    assert "cannot hold a batch" in replies[4]["error"]["message"]


def test_a_batch_lets_other_requests_through(served, dealer):
    reports = [{"op": "report", "vnf": "batch", "rate_gbps": 1}] * MAX_BATCH_REQUESTS

    def send_both():  # on the server's loop, so that both are sent before it reads either
        dealer.send(msgpack.packb({"op": "batch", "requests": reports}))
        dealer.send(msgpack.packb({"op": "report", "vnf": "single", "rate_gbps": 1}))

    served.do(send_both)
    assert read(dealer)["result"] == {}
    assert len(read(dealer)["result"]["replies"]) == MAX_BATCH_REQUESTS


def test_a_batch_stops_when_its_reply_is_too_large(served, req):
    requests = [{"op": "fill", "size": 2**20}] * 3 + [{"op": "report", "vnf": "a", "rate_gbps": 1}]
    replies = ask(req, {"op": "batch", "requests": requests})["result"]["replies"]
    assert [reply["ok"] for reply in replies] == [True, True, False, False]
    assert replies[3]["error"]["code"] == "too_large"
    assert not served.reports
