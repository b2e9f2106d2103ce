"""Just enough HTTP for a scraper, on the daemon's loop.

prometheus_client's own server takes a thread for each connection, without limit, and a thread
that renders would keep the interpreter's lock from a tick for milliseconds at a time.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Self

from nfvpermit.daemon.api.counts import ApiCounts
from nfvpermit.daemon.api.listeners import listen_tcp
from nfvpermit.daemon.metrics.settings import MetricsSettings
from nfvpermit.daemon.status import Status

MAX_SCRAPERS = 16
MAX_SCRAPE_S = 10.0
MAX_HEADER_BYTES = 8192
_ACCEPTS_A_TURN = 4
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer:
    """Serves /metrics while it is entered, if the settings turn it on."""

    def __init__(
        self, settings: MetricsSettings, status: Callable[[], Status | None], api_counts: ApiCounts
    ) -> None:
        self.url: str | None = None
        self._settings = settings
        self._status = status
        self._api_counts = api_counts
        self._server: asyncio.Server | None = None
        self._scrapers: list[asyncio.StreamWriter] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._rendering = asyncio.Lock()

    async def __aenter__(self) -> Self:
        if self._settings.is_on:
            from nfvpermit.daemon.metrics.families import render

            self._render = render
            address = self._settings.address()
            listener = listen_tcp(address, "[metrics]")
            self._server = await asyncio.start_server(
                self._accept, sock=listener, limit=MAX_HEADER_BYTES, backlog=_ACCEPTS_A_TURN
            )
            listener.listen()  # asyncio's one number also set the kernel's queue, far too short
            self.url = (
                f"http://{address._replace(port=listener.getsockname()[1]).authority}/metrics"
            )
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._server is not None:
            self._server.close()
            for scraper in self._scrapers:
                scraper.transport.abort()
            await asyncio.gather(*self._tasks)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The oldest goes, not the newest, or idle connections could lock Prometheus out.
        if len(self._scrapers) >= MAX_SCRAPERS:
            self._scrapers.pop(0).transport.abort()
        self._scrapers.append(writer)
        task = asyncio.create_task(self._serve(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError):  # a timeout is an OSError
                async with asyncio.timeout(MAX_SCRAPE_S):
                    request = await reader.readuntil(b"\r\n\r\n")
                    writer.write(await self._response(request, writer))
                    writer.close()
                    await writer.wait_closed()
        finally:
            writer.transport.abort()
            if writer in self._scrapers:
                self._scrapers.remove(writer)

    async def _response(self, request: bytes, writer: asyncio.StreamWriter) -> bytes:
        method, _, rest = request.partition(b" ")
        path = rest.partition(b" ")[0].partition(b"?")[0]
        if method not in (b"GET", b"HEAD"):
            status, body = HTTPStatus.METHOD_NOT_ALLOWED, b"Use GET.\n"
        elif path != b"/metrics":
            status, body = HTTPStatus.NOT_FOUND, b"The metrics are at /metrics.\n"
        else:
            status, body = HTTPStatus.OK, await self._metrics(writer)
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_CONTENT_TYPE}\r\n"
            f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)

    async def _metrics(self, writer: asyncio.StreamWriter) -> bytes:
        """One scrape at a time, and a few samples in each turn of the loop."""
        parts = []
        async with self._rendering:
            for part in self._render(self._status(), self._api_counts):
                if writer.is_closing():
                    raise ConnectionAbortedError
                parts.append(part)
                await asyncio.sleep(0)
        return b"".join(parts)
