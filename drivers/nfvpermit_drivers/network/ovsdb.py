"""Which bridge an Open vSwitch interface is on, and its port number there, from the database."""

import asyncio
import json
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.names import nearest_or_all

MAX_REPLY_BYTES = 4 * 2**20


class Place(NamedTuple):
    """Where an interface's counters are."""

    bridge: str
    number: int


async def locate(database: Path, name: str) -> Place:
    """Raises DriverError for a bad name, and OSError, EOFError or ValueError for a bad server."""
    reader, writer = await asyncio.open_unix_connection(database)

    async def select(table: str, where: list[Any], *columns: str) -> list[dict[str, Any]]:
        query = {"op": "select", "table": table, "where": where, "columns": columns}
        request = {"id": 0, "method": "transact", "params": ["Open_vSwitch", query]}
        writer.write(json.dumps(request).encode())
        return list((await _receive(reader))["result"][0]["rows"])

    async def owner(table: str, column: str, row: dict[str, Any]) -> dict[str, Any]:
        return (await select(table, [[column, "includes", row["_uuid"]]], "_uuid", "name"))[0]

    with closing(writer):
        try:
            found = await select("Interface", [["name", "==", name]], "_uuid", "ofport", "error")
            if not found:
                names = sorted(row["name"] for row in await select("Interface", [], "name"))
                raise DriverError(
                    f"Open vSwitch has no interface {name!r}; {nearest_or_all(name, names)}"
                )
            number, error = found[0]["ofport"], found[0]["error"]
            if not isinstance(number, int) or not 0 < number < 2**16:
                why = f" ({error[:200]!r})" if isinstance(error, str) else ""
                raise DriverError(
                    f"Open vSwitch has not opened interface {name!r}{why}; see `ovs-vsctl show`"
                )
            bridge = await owner("Bridge", "ports", await owner("Port", "interfaces", found[0]))
            return Place(str(bridge["name"]), number)
        except (LookupError, TypeError, RecursionError):
            raise ValueError("its reply lacks the rows that were asked for") from None


async def _receive(reader: asyncio.StreamReader) -> Any:
    """One JSON value. Nothing marks its end but that it is whole."""
    reply = b""
    while len(reply) <= MAX_REPLY_BYTES:
        if not (part := await reader.read(MAX_REPLY_BYTES)):
            raise EOFError
        reply += part
        if not reply.lstrip().startswith(b"{"):
            raise ValueError("its reply is not JSON")
        if reply.rstrip().endswith(b"}"):
            with suppress(ValueError):
                return json.loads(reply)
    raise ValueError(f"its reply is over {MAX_REPLY_BYTES >> 20} MiB")
