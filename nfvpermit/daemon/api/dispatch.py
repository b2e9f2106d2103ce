"""From a request's bytes to its reply's: the access check, the handler, errors and batches."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Mapping
from operator import countOf
from typing import Any

import structlog
from msgspec import Raw

from nfvpermit._common.endpoints import API_VERSION
from nfvpermit._common.errors import HostError, InputError, quoted, suggestion
from nfvpermit.daemon.api import messages
from nfvpermit.daemon.api.counts import ApiCounts, is_worth_logging
from nfvpermit.daemon.api.operations import NoFields, Operation, Refusal
from nfvpermit.daemon.api.settings import Caller
from nfvpermit.daemon.api.sockets import rest_after
from nfvpermit_drivers.errors import DriverError

MAX_WAITING = 32  # of one operation; many more make the garbage collector delay ticks
MAX_WAITING_BATCHES = 16
MAX_BATCH_REPLY_BYTES = 2 * 2**20
_MAX_ERROR_LENGTH = 8000
_LOCAL = Caller("local", may_change=True)
_NO_ID = Raw()

log = structlog.get_logger()

Reply = bytes | asyncio.Task[bytes]


class Dispatcher:
    """Answers every request, whatever it holds. A `key` of None stands for the ipc socket."""

    def __init__(
        self,
        operations: Mapping[str, Operation],
        counts: ApiCounts,
        find_caller: Callable[[str], Caller | None],
        describe: Callable[[bool], dict[str, object]],
    ) -> None:
        self.counts = counts
        self._operations = operations
        self._find_caller = find_caller
        self._describe = describe
        self._tasks: dict[asyncio.Task[bytes], str] = {}
        self._crashes: Counter[str] = Counter()
        self._one_at_a_time: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    def admits(self, key: str | None) -> bool:
        """False for a key that a reload has removed since it connected."""
        return key is None or self._find_caller(key) is not None

    def answer(self, data: bytes, key: str | None, *, in_batch: bool = False) -> Reply:
        """The encoded reply, or a task that will give it."""
        request_id, op = _NO_ID, ""
        try:
            header = messages.read_header(data)
            request_id = _checked_id(header)
            op = self._operation_name(header)
            self.counts.requests[op] += 1
            if in_batch and op == "batch":
                raise InputError("op: a batch cannot hold a batch; list its requests in this one")
            result = self._call(op, data, key)
            if not hasattr(result, "__await__"):
                return _success(result, request_id)
        except Exception as error:
            return self.refuse(self._as_refusal(error, op), request_id)
        task = asyncio.create_task(self._finish(op, result, request_id))
        self._tasks[task] = op
        task.add_done_callback(self._tasks.pop)
        return task

    def refuse(self, refusal: Refusal, request_id: Raw = _NO_ID) -> bytes:
        """An encoded error reply."""
        self.counts.errors[refusal.code] += 1
        error = {"code": refusal.code, "message": refusal.message[:_MAX_ERROR_LENGTH]}
        return _reply(False, error, request_id)

    async def close(self) -> None:
        """Give up the requests that still wait."""
        await asyncio.sleep(0)  # a task that never started would leave its handler unawaited
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def _names(self) -> list[str]:
        return sorted([*self._operations, "batch", "info"])

    def _operation_name(self, header: messages.Header) -> str:
        if header.v:
            version = messages.read_value(header.v)
            if version != API_VERSION or isinstance(version, bool):
                problem = f"v: {quoted(version)} is not spoken here; use {API_VERSION}"
                raise Refusal("unsupported_version", problem)
        op = messages.read_value(header.op) if header.op else None
        if not isinstance(op, str):
            problem = "missing" if op is None else f"{quoted(op)} is not text"
            raise InputError(f"op: {problem}; use one of {', '.join(self._names())}")
        if op not in self._operations and op not in ("batch", "info"):
            problem = f"op: {quoted(op)} is not known; {suggestion(op, self._names())}"
            raise Refusal("unknown_op", problem)
        return op

    def _call(self, op: str, data: bytes, key: str | None) -> Any:
        caller = _LOCAL if key is None else self._find_caller(key)
        if caller is None:
            raise Refusal("forbidden", "this key is no longer listed; add it to [[api.client]]")
        limit = MAX_WAITING_BATCHES if op == "batch" else MAX_WAITING
        if countOf(self._tasks.values(), op) >= limit:
            raise Refusal("busy", f"{limit} {op} requests are waiting; try again shortly")
        if op == "batch":
            return self._run_batch(messages.read_batch(data), key)
        if op == "info":
            messages.read_request(data, NoFields)
            access = "write" if caller.may_change else "read-only"
            return {"operations": self._names(), "access": access, **self._describe(bool(key))}
        operation = self._operations[op]
        if operation.changes and not caller.may_change:
            raise Refusal(
                "forbidden",
                f"{op} changes the daemon, and the key of {quoted(caller.name)} is read-only; "
                'give it access = "write" in [[api.client]]',
            )
        return operation.handler(messages.read_request(data, operation.request))

    async def _finish(self, op: str, result: Awaitable[object], request_id: Raw) -> bytes:
        """An operation's requests queue, or each would add its work to every turn."""
        try:
            async with self._one_at_a_time[op]:
                return _success(await result, request_id)
        except Exception as error:
            return self.refuse(self._as_refusal(error, op), request_id)
        finally:
            if asyncio.iscoroutine(result):
                result.close()  # in case it was cancelled while it queued

    async def _run_batch(self, requests: list[Raw], key: str | None) -> dict[str, list[Raw]]:
        replies, size = [], 0
        for request in requests:
            started = time.monotonic()
            if size > MAX_BATCH_REPLY_BYTES:
                reply: Reply = self.refuse(_batch_is_full())
            else:
                reply = self.answer(bytes(request), key, in_batch=True)
            await asyncio.sleep(rest_after(time.monotonic() - started))
            replies.append(Raw(reply if isinstance(reply, bytes) else await reply))
            size += len(replies[-1])
        return {"replies": replies}

    def _as_refusal(self, error: Exception, op: str) -> Refusal:
        if isinstance(error, Refusal):
            return error
        if isinstance(error, InputError):
            return Refusal("bad_request", str(error))
        if isinstance(error, HostError | DriverError):
            return Refusal("failed", str(error))
        self._crashes[op] += 1
        if is_worth_logging(self._crashes[op]):
            log.error("a request hit a bug", op=op, times=self._crashes[op], exc_info=error)
        return Refusal("internal", f"the daemon hit a bug ({type(error).__name__}); see its log")


def _checked_id(header: messages.Header) -> Raw:
    """The id goes back as it came, so it must not be what makes the reply unreadable."""
    if header.id:
        messages.read_value(header.id)
    return header.id


def _success(result: object, request_id: Raw) -> bytes:
    return _reply(True, {} if result is None else result, request_id)


def _reply(ok: bool, body: object, request_id: Raw) -> bytes:
    reply = {"ok": ok, "result" if ok else "error": Raw(messages.encode(body))}
    if request_id:
        reply["id"] = request_id
    return messages.encode(reply)


def _batch_is_full() -> Refusal:
    limit = f"{MAX_BATCH_REPLY_BYTES:,} bytes"
    return Refusal("too_large", f"not run, since the batch's replies passed {limit}; split it")
