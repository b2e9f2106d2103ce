"""A small stand-in for Open vSwitch: its database, and one bridge that speaks OpenFlow 1.3."""

import asyncio
import json
import struct
from contextlib import closing, suppress

UNKNOWN = 2**64 - 1
COUNTERS = ("rx_packets", "tx_packets", "rx_bytes", "tx_bytes", "rx_dropped", "tx_dropped")


class FakeSwitch:
    """Answers from `ports`, on the running event loop."""

    def __init__(self, folder, *names):
        self.folder = folder
        self.ports = {
            name: dict.fromkeys(COUNTERS, 0) | {"number": number, "age_s": 60, "is_down": False}
            for number, name in enumerate(names, start=1)
        }
        self.version = 6
        self.bridge_garbage = self.database_garbage = None  # sent in place of every answer
        self.connections = self.echoes_answered = 0
        self._clients = {}

    async def __aenter__(self):
        self._servers = [
            await asyncio.start_unix_server(self._serving(serve), self.folder / name)
            for name, serve in (("db.sock", self._database), ("br0.mgmt", self._bridge))
        ]
        return self

    async def __aexit__(self, *_):
        for opened in [*self._servers, *self._clients.values()]:
            opened.close()
        await asyncio.gather(*self._clients)

    def _serving(self, serve):
        async def handle(reader, writer):
            self._clients[asyncio.current_task()] = writer
            with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
                await serve(reader, writer)

        return handle

    async def _database(self, reader, writer):
        while request := await reader.read(4096):
            query = json.loads(request)["params"][1]
            rows = [{"_uuid": ["uuid", "1"], "name": "br0"}]
            if query["table"] == "Interface":
                rows = [
                    rows[0] | {"name": name, "ofport": port["number"], "error": "No such device"}
                    for name, port in self.ports.items()
                    if query["where"] in ([], [["name", "==", name]])
                ]
            reply = json.dumps({"id": 0, "result": [{"rows": rows}], "error": None}).encode()
            writer.write(self.database_garbage or reply)

    async def _bridge(self, reader, writer):
        self.connections += 1
        writer.write(_message(0, 0, b"", self.version) + _message(2, 77, b"ping"))
        while True:
            _, kind, length, xid = struct.unpack("!BBHI", await reader.readexactly(8))
            body = await reader.readexactly(length - 8)
            self.echoes_answered += (kind, xid, body) == (3, 77, b"ping")
            if kind == 18 and self.bridge_garbage is not None:
                writer.write(self.bridge_garbage)
            elif kind == 18:
                reply = b"".join(_message(19, xid, part) for part in self._parts(body))
                writer.write(reply[:11])  # a stream may be cut anywhere
                await asyncio.sleep(0)
                writer.write(reply[11:])

    def _parts(self, request):
        """One part for each port, and an empty one that ends the reply."""
        [subject] = struct.unpack_from("!H", request)
        more = struct.pack("!HH4x", subject, 1)
        for port in self.ports.values():
            number, totals = port["number"], [port[counter] for counter in COUNTERS]
            if subject == 13 and number > 0:
                yield more + struct.pack("!I32xI24x", number, port["is_down"])
            elif subject == 4 and struct.unpack_from("!I", request, 8) == (number,):
                yield more + struct.pack("!I4x6Q48xI4x", number, *totals, port["age_s"])
        yield struct.pack("!HH4x", subject, 0)


def _message(kind, xid, body, version=4):
    return struct.pack("!BBHI", version, kind, 8 + len(body), xid) + body
