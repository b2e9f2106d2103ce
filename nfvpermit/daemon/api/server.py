"""The API as the daemon sees it: bind on entry, publish events, change the list of keys."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self, get_args

import zmq

from nfvpermit import __version__
from nfvpermit._common.endpoints import API_VERSION, Address, Ipc, Tcp
from nfvpermit.daemon.api.access import Gate
from nfvpermit.daemon.api.counts import ApiCounts
from nfvpermit.daemon.api.dispatch import Dispatcher
from nfvpermit.daemon.api.events import Publisher
from nfvpermit.daemon.api.listeners import listen, usable_address
from nfvpermit.daemon.api.messages import encode
from nfvpermit.daemon.api.operations import Operation
from nfvpermit.daemon.api.router import Router
from nfvpermit.daemon.api.settings import ApiSettings, Caller
from nfvpermit.daemon.api.sockets import Context
from nfvpermit.daemon.status import Event

_EVENT_KINDS = get_args(Event.__annotations__["event"])


class ApiServer:
    """Serves `operations` on the running loop. Relative paths in `settings` start at `folder`."""

    def __init__(
        self, settings: ApiSettings, folder: Path, operations: Mapping[str, Operation]
    ) -> None:
        self.counts = ApiCounts()
        self._folder = folder
        self._operations = operations
        self._setup = settings.resolve(folder)
        self.addresses = {key: usable_address(a) for key, a in self._setup.addresses.items()}
        self._publishers: list[Publisher] = []
        self._cleanup = AsyncExitStack()

    @property
    def endpoint(self) -> str:
        """Where the daemon really listens, as a client would write it."""
        return str(self.addresses["endpoint"])

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as cleanup:
            context: Context = zmq.Context()
            cleanup.callback(context.destroy)
            gate = Gate(context, self._find_caller, self.counts)
            cleanup.callback(gate.close)
            dispatcher = Dispatcher(self._operations, self.counts, self._find_caller, self._info)
            cleanup.push_async_callback(dispatcher.close)
            cleanup.callback(self._publishers.clear)
            keys = self._setup.keys
            for name, wanted in self.addresses.items():
                listener, address = cleanup.enter_context(listen(wanted, self._setup.group_id))
                self.addresses[name] = address
                if name.endswith("events"):
                    self._publishers.append(Publisher(context, listener, address, keys))
                    cleanup.callback(self._publishers[-1].close)
                else:
                    cleanup.callback(Router(context, listener, address, keys, dispatcher).close)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._cleanup.aclose()

    def publish(self, event: Event) -> None:
        """Announce `event` to every subscriber, without waiting for any."""
        body = encode(event)
        for publisher in self._publishers:
            publisher.send(event.event.encode(), body)

    def update_access(self, settings: ApiSettings) -> None:
        """Take the clients of `settings`, for open connections too. The rest needs a restart.

        Raises InputError, and changes nothing, if the settings have a mistake.
        """
        callers = settings.resolve(self._folder).callers
        removed = self._setup.callers.keys() - callers.keys()
        self._setup.callers = callers
        for publisher in self._publishers:
            if removed and isinstance(publisher.address, Tcp):
                publisher.hang_up()

    def _find_caller(self, key: str) -> Caller | None:
        return self._setup.callers.get(key)

    def _info(self, is_remote: bool) -> dict[str, object]:
        events = self._events_address(Tcp if is_remote else Ipc)
        return {
            "version": __version__,
            "v": API_VERSION,
            "events": events and str(events),
            "event_kinds": _EVENT_KINDS,
        }

    def _events_address(self, transport: type[Address]) -> Address | None:
        streams = (publisher.address for publisher in self._publishers)
        return next((address for address in streams if isinstance(address, transport)), None)
