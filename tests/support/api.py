"""An API server with operations of the tests' own, on a thread, and the keys to reach it."""

import asyncio
import threading
from contextlib import contextmanager
from typing import NamedTuple

import msgpack
import msgspec
import zmq

from nfvpermit import HostError, InputError
from nfvpermit._common.keys import KeyPair
from nfvpermit._common.schema import NonNegative, convert
from nfvpermit.daemon.api.operations import NoFields, Operation, Refusal
from nfvpermit.daemon.api.server import ApiServer
from nfvpermit.daemon.api.settings import ApiSettings
from nfvpermit.daemon.status import Event
from nfvpermit_drivers.errors import DriverError

PATIENCE_S = 30


class Report(msgspec.Struct, forbid_unknown_fields=True):
    vnf: str
    rate_gbps: NonNegative


class Add(msgspec.Struct, forbid_unknown_fields=True):
    numbers: list[NonNegative]


class Fill(msgspec.Struct):
    size: int


class Fail(msgspec.Struct):
    how: str


FAILURES = {
    "input": InputError("first: wrong", "second: wrong"),
    "host": HostError("the host said no"),
    "driver": DriverError("the kernel said no"),
    "refusal": Refusal("not_ready", "ask later"),
    "path": HostError("cannot read caf\udce9.csv"),
    "bug": ZeroDivisionError("a private detail"),
}


class Served:
    """A running server. `reports` holds what was reported; `wait` replies after `release()`."""

    def __init__(self, settings, folder):
        self.reports = []
        self.waiting = 0
        self.loop = asyncio.new_event_loop()
        self._released = asyncio.Event()
        operations = {
            "status": Operation(NoFields, lambda _: {"tick": 7}),
            "report": Operation(Report, self.reports.append, changes=True),
            "add": Operation(Add, lambda request: {"sum": sum(request.numbers)}),
            "fill": Operation(Fill, lambda request: {"text": "x" * request.size}),
            "fail": Operation(Fail, self._fail),
            "fail_later": Operation(Fail, self._fail_later),
            "wait": Operation(NoFields, self._wait),
        }
        self.server = ApiServer(settings, folder, operations)

    @property
    def endpoint(self):
        return self.server.endpoint

    def address(self, key):
        return str(self.server.addresses[key])

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE_S)

    def do(self, function, *arguments):
        """Call `function` on the server's loop."""

        async def call():
            return function(*arguments)

        return self.run(call())

    def release(self):
        self.do(self._released.set)

    def publish(self, kind="change", tick=1, reason="because", times=1):
        event = Event(event=kind, tick=tick, name="fw", reason=reason)
        self.do(lambda: [self.server.publish(event) for _ in range(times)])

    def _fail(self, request):
        if request.how == "unencodable":
            return {"value": object()}
        raise FAILURES[request.how]

    async def _fail_later(self, request):
        await asyncio.sleep(0)
        return self._fail(request)

    async def _wait(self, _):
        self.waiting += 1
        await self._released.wait()
        return {"waited": True}


def api_settings(**section):
    return convert(section, ApiSettings, "test")


@contextmanager
def serving(folder, **section):
    """A server with these `[api]` keys; by default on a socket in `folder`."""
    served = Served(api_settings(**{"endpoint": "ipc://api.sock", **section}), folder)
    thread = threading.Thread(target=served.loop.run_forever)
    thread.start()
    try:
        served.run(served.server.__aenter__())
        yield served
    finally:
        served.run(served.server.__aexit__())
        served.loop.call_soon_threadsafe(served.loop.stop)
        thread.join()
        served.loop.close()


class KeyFiles(NamedTuple):
    pair: KeyPair
    public: object
    secret: object


def make_keys(folder, name):
    keys = KeyFiles(KeyPair.generate(), folder / f"{name}.key", folder / f"{name}.key_secret")
    keys.public.write_text(keys.pair.public_certificate())
    keys.secret.write_text(keys.pair.secret_certificate())
    keys.secret.chmod(0o600)
    return keys


def plain_socket(endpoint, kind=zmq.REQ, *, keys=None, server=None, **options):
    """A socket of plain pyzmq, so that the server is not judged by our own client."""
    socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.rcvtimeo = socket.sndtimeo = PATIENCE_S * 1000
    if keys:
        socket.curve_publickey, socket.curve_secretkey = (half.encode() for half in keys.pair)
        socket.curve_serverkey = server.pair.public.encode()
    for option, value in options.items():
        setattr(socket, option, value)
    socket.connect(endpoint)
    return socket


def ask(socket, message):
    """The reply to `message`, which is packed unless it is bytes."""
    socket.send(message if isinstance(message, bytes) else msgpack.packb(message))
    return read(socket)


def read(socket):
    return msgpack.unpackb(socket.recv_multipart()[-1], strict_map_key=False)
