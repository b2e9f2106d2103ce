"""Clients of a running daemon: `Client` for plain code, and `AsyncClient` for asyncio.

Both have the same methods, one for each operation of the API, and return its result as a dict.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.link import ApiError, ApiTimeout, Link, encode_request, split_batch
from nfvpermit._common.text import StrPath

__all__ = ["ApiError", "ApiTimeout", "AsyncClient", "Client"]

_Fields = Mapping[str, Any]
_Result = dict[str, Any]
_R = TypeVar("_R")
_HANDSHAKE_POLL_S = 0.001


class _Operations(ABC, Generic[_R]):
    """What the two clients share. `_R` is a result, or a coroutine that gives one."""

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        timeout: float = 5.0,
        key: StrPath | None = None,
        server_key: StrPath | None = None,
    ) -> None:
        """Talk to the daemon at `endpoint`, or to the local one. The first call connects.

        `timeout` is the longest wait for a reply, in seconds. A tcp endpoint needs `key`, your
        secret key file, and `server_key`, the daemon's public key file; ipc ignores them.
        """
        self._link = Link.to(endpoint, timeout, key, server_key)
        self._streams: list[Link] = []
        self._turn: Any = self._make_lock()

    @property
    def endpoint(self) -> str:
        """The daemon that this client talks to."""
        return str(self._link.address)

    def close(self) -> None:
        """Hang up, and end every stream of events."""
        for link in (self._link, *self._streams):
            link.close()
        self._streams.clear()

    @abstractmethod
    def call(self, op: str, /, **fields: Any) -> _R:
        """The result of any operation."""

    def status(self) -> _R:
        """What each VNF holds, and why."""
        return self.call("status")

    def report(
        self,
        vnf: str,
        rate_gbps: float | None = None,
        *,
        rate_mpps: float | None = None,
        loss_ratio: float | None = None,
        latency_missed: bool | None = None,
        flows: float | None = None,
        packet_size: float | None = None,
        mtbr: float | None = None,
    ) -> _R:
        """Tell the daemon what a VNF knows of itself. Give one value or more.

        The rates are for a VNF whose ingress is `push`. `loss_ratio` is from 0 to 1.
        `flows`, `packet_size` and `mtbr` describe its traffic, for predictions.
        """
        values = {
            "rate_gbps": rate_gbps,
            "rate_mpps": rate_mpps,
            "loss_ratio": loss_ratio,
            "latency_missed": latency_missed,
            "flows": flows,
            "packet_size": packet_size,
            "mtbr": mtbr,
        }
        # An older daemon refuses keys that it does not know, even with a null value.
        given = {key: value for key, value in values.items() if value is not None}
        return self.call("report", vnf=vnf, **given)

    def admit(self, profile: str, rate_gbps: float) -> _R:
        """Whether one more VNF would fit, and on which domain. Changes nothing."""
        return self.call("admit", profile=profile, rate_gbps=rate_gbps)

    def learnt(self) -> _R:
        """What the daemon has learnt of each VNF's needs."""
        return self.call("learnt")

    def forget(self, vnf: str) -> _R:
        """Make the daemon drop what it has learnt of a VNF, and start again."""
        return self.call("forget", vnf=vnf)

    def rates(self, after: int | None = None) -> _R:
        """Each VNF's rate in the ticks since tick `after`; `nfvpermit record` reads this."""
        return self.call("rates", **({} if after is None else {"after": after}))

    def reload(self) -> _R:
        """Make the daemon read its config again, between two ticks."""
        return self.call("reload")

    def predict(self, nf: str, traffic: _Fields, competitors: Sequence[_Fields] = ()) -> _R:
        """The throughput of the function `nf` under `traffic`, beside `competitors`."""
        return self.call("predict", nf=nf, traffic=traffic, competitors=competitors)

    def diagnose(self, nf: str, traffic: _Fields, competitors: Sequence[_Fields] = ()) -> _R:
        """The bottleneck of `nf`, and what removing each competitor would gain."""
        return self.call("diagnose", nf=nf, traffic=traffic, competitors=competitors)

    def colocate(self, functions: Sequence[_Fields]) -> _R:
        """Whether `functions` and the running VNFs would all stay within their SLAs together."""
        return self.call("colocate", functions=functions)

    def models(self) -> _R:
        """The models that `predict` and `diagnose` know."""
        return self.call("models")

    def backlog(self, element: str, backlog_bytes: int, dropped_packets: int | None = None) -> _R:
        """Tell the CPU scheduler how much waits for a chain element, and its drops so far."""
        return self.call(
            "backlog", element=element, backlog_bytes=backlog_bytes, dropped_packets=dropped_packets
        )

    def info(self) -> _R:
        """The daemon's version and operations, and what this client may do."""
        return self.call("info")

    @abstractmethod
    def _make_lock(self) -> object: ...

    def _subscribe(self, info: _Result, kinds: Sequence[str]) -> Link:
        for kind in kinds:
            if kind not in info["event_kinds"]:
                remedy = suggestion(str(kind), info["event_kinds"])
                raise InputError(f"{quoted(kind)} is not a kind of event; {remedy}")
        stream = self._link.subscriber(info["events"], kinds)
        self._streams = [*(link for link in self._streams if link.is_open), stream]
        return stream


class Client(_Operations[_Result]):
    """A client whose calls block. Threads may share one, and then take turns.

    A call raises ApiError if the daemon refuses it, ApiTimeout if no reply comes in time, and
    HostError if the daemon cannot be reached. The client stays usable after each.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(self, op: str, /, **fields: Any) -> _Result:
        """The result of any operation."""
        request = encode_request({"op": op, **fields})
        deadline = self._link.deadline()
        with self._turn, self._link.asking(request, deadline):
            while (reply := self._link.receive(deadline)) is None:
                pass
        return self._link.result_of(reply)

    def batch(self, requests: Iterable[_Fields]) -> list[_Result]:
        """A whole reply, with `ok` and `result` or `error`, for each `{"op": ..., ...}` in order.

        Any number may be given: they are sent in as few messages as the daemon's limits allow.
        """
        replies = []
        for part in split_batch(requests):
            replies += self.call("batch", requests=part)["replies"]
        return replies

    def events(self, *kinds: str, timeout: float | None = None) -> Iterator[_Result]:
        """Subscribe to the events of these `kinds`, or to all, and iterate over them.

        The stream outlives a restart of the daemon. It raises ApiTimeout after `timeout` seconds
        without an event, and by default waits for ever.
        """
        stream = self._subscribe(self.info(), kinds)
        deadline = stream.deadline()
        while not stream.is_connected(deadline):
            time.sleep(_HANDSHAKE_POLL_S)
        self.info()  # by the end of a round trip, the daemon has the subscription
        return self._follow(stream, timeout)

    def _follow(self, stream: Link, timeout: float | None) -> Iterator[_Result]:
        with stream.following(timeout):
            deadline = stream.deadline()
            while stream.is_open:
                if (event := stream.receive(deadline)) is not None:
                    yield event
                    deadline = stream.deadline()

    def _make_lock(self) -> object:
        return threading.Lock()


class AsyncClient(_Operations[Coroutine[Any, Any, _Result]]):
    """`Client` for asyncio: await each method. Tasks may share one, and then take turns."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def call(self, op: str, /, **fields: Any) -> _Result:
        """The result of any operation."""
        request = encode_request({"op": op, **fields})
        deadline = self._link.deadline()
        async with self._turn:
            with self._link.asking(request, deadline):
                while (reply := await self._link.receive_async(deadline)) is None:
                    pass
        return self._link.result_of(reply)

    async def batch(self, requests: Iterable[_Fields]) -> list[_Result]:
        """As `Client.batch`."""
        replies = []
        for part in split_batch(requests):
            replies += (await self.call("batch", requests=part))["replies"]
        return replies

    async def events(self, *kinds: str, timeout: float | None = None) -> AsyncIterator[_Result]:
        """As `Client.events`: `async for event in await client.events()`."""
        import asyncio

        stream = self._subscribe(await self.info(), kinds)
        deadline = stream.deadline()
        while not stream.is_connected(deadline):
            await asyncio.sleep(_HANDSHAKE_POLL_S)
        await self.info()
        return self._follow(stream, timeout)

    async def _follow(self, stream: Link, timeout: float | None) -> AsyncIterator[_Result]:
        with stream.following(timeout):
            deadline = stream.deadline()
            while stream.is_open:
                if (event := await stream.receive_async(deadline)) is not None:
                    yield event
                    deadline = stream.deadline()

    def _make_lock(self) -> object:
        import asyncio  # here, since it would double the start-up time of a plain Client

        return asyncio.Lock()
