"""One ROUTER socket: frames in, frames out, and the bounds on both."""

import socket
from asyncio import Future
from collections import deque
from functools import partial

import zmq

from nfvpermit._common.endpoints import Address, Tcp
from nfvpermit._common.keys import KeyPair
from nfvpermit.daemon.api.dispatch import Dispatcher
from nfvpermit.daemon.api.operations import Refusal
from nfvpermit.daemon.api.sockets import Context, Watcher, serve_on

MAX_FRAME_BYTES = 2**20  # libzmq hangs up on a client that sends more
MAX_FRAMES = 8
MAX_QUEUED_REQUESTS = 16
MAX_UNREAD_REPLIES = 500
MAX_UNREAD_BYTES = 8 * 2**20
_LARGE_REPLY_BYTES = 16 * 2**10
_MAX_ROUTING_FRAME_BYTES = 255
_LINGER_MS = 100
_LAST = int(zmq.DONTWAIT)
_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)

Route = list[bytes]


class Router:
    """Serves REQ and DEALER clients in turn, and never waits for any of them."""

    def __init__(
        self,
        context: Context,
        listener: socket.socket,
        address: Address,
        keys: KeyPair | None,
        dispatcher: Dispatcher,
    ) -> None:
        self._dispatcher = dispatcher
        self._has_keys = isinstance(address, Tcp)
        self._frames: list[zmq.Frame] = []
        self._unread = _LargeReplies()
        self._socket = context.socket(zmq.ROUTER)
        self._socket.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES)
        self._socket.set(zmq.RCVHWM, MAX_QUEUED_REQUESTS)
        self._socket.set(zmq.SNDHWM, MAX_UNREAD_REPLIES)
        self._socket.set(zmq.ROUTER_MANDATORY, 1)  # so that a dropped reply can be counted
        self._socket.set(zmq.LINGER, _LINGER_MS)
        serve_on(self._socket, listener, address, keys)
        self._watcher = Watcher(self._socket, self._read)

    def close(self) -> None:
        self._watcher.close()

    def _read(self) -> None:
        """Take a few frames, so that a message of a million cannot hold the loop."""
        frames = self._frames
        for _ in range(MAX_FRAMES):
            frame = self._socket.recv(_LAST, copy=False)
            if len(frames) <= MAX_FRAMES:
                frames.append(frame)
            if not frame.more:
                self._frames = []
                self._serve(frames)
                return

    def _serve(self, frames: list[zmq.Frame]) -> None:
        key = str(frames[-1].get("User-Id")) if self._has_keys else None
        if not self._dispatcher.admits(key):
            return
        route = _route(frames)
        if len(route) == len(frames) - 1 and len(frames) <= MAX_FRAMES:
            reply = self._dispatcher.answer(frames[-1].bytes, key)
        else:
            problem = "the message has several frames; send one msgpack map in one frame"
            reply = self._dispatcher.refuse(Refusal("bad_request", problem))
        if isinstance(reply, bytes):
            self._send(route, reply)
        else:
            reply.add_done_callback(partial(self._send_later, route))
            self._watcher.end_turn()  # or many tasks would all do their work in the next

    def _send_later(self, route: Route, reply: Future[bytes]) -> None:
        if not reply.cancelled() and not self._socket.closed:
            self._send(route, reply.result())
            self._watcher.check()

    def _send(self, route: Route, reply: bytes) -> None:
        is_large = len(reply) > _LARGE_REPLY_BYTES
        is_behind = is_large and self._unread.bytes_of(route[0]) >= MAX_UNREAD_BYTES
        if is_behind or not self._send_route(route):
            self._dispatcher.counts.dropped_replies += 1
        else:
            self._socket.send(self._unread.track(route[0], reply) if is_large else reply, _LAST)

    def _send_route(self, route: Route) -> bool:
        try:
            for part in route:
                self._socket.send(part, _MORE)
        except zmq.ZMQError:  # the client has left, or its queue is full
            return False
        return True


class _LargeReplies:
    """Those that each client has yet to read. libzmq bounds a queue in messages, not in bytes."""

    def __init__(self) -> None:
        self._queues: dict[bytes, deque[tuple[int, zmq.MessageTracker]]] = {}

    def track(self, client: bytes, reply: bytes) -> zmq.Frame:
        frame = zmq.Frame(reply, track=True, copy=False)
        self._queues.setdefault(client, deque()).append((len(reply), frame.tracker))
        return frame

    def bytes_of(self, client: bytes) -> int:
        for queue in self._queues.values():
            while queue and queue[0][1].done:
                queue.popleft()
        self._queues = {owner: queue for owner, queue in self._queues.items() if queue}
        return sum(size for size, _ in self._queues.get(client, ()))


def _route(frames: list[zmq.Frame]) -> Route:
    """The frames that lead a reply back: up to the empty one, which a DEALER may leave out."""
    route = []
    for frame in frames[:-1]:
        if len(frame) > _MAX_ROUTING_FRAME_BYTES:
            break
        route.append(frame.bytes)
        if not route[-1]:
            return route
    return route[:1]
