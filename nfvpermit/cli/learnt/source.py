"""Reads what was learnt from the running daemon, or else from its state folder."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

import msgspec

from nfvpermit._common.endpoints import Ipc, find_local_daemon, parse_endpoint, probe
from nfvpermit._common.errors import HostError, InputError, quoted, suggestion
from nfvpermit._common.schema import convert
from nfvpermit.cli._connect import connect, endpoint_in
from nfvpermit.cli._default_config import find_config
from nfvpermit.client import ApiError, Client
from nfvpermit.daemon.learning.store import FILE_NAME, Learnt, LearntVnf, read_learnt, write_learnt
from nfvpermit.host.settings import HostSettings, load_host_settings
from nfvpermit.host.site import Site
from nfvpermit.host.undo import own_folder


class DaemonOptions(NamedTuple):
    """The options that say which daemon is meant."""

    endpoint: str | None
    config: Path | None
    root: Path | None
    key: Path | None
    server_key: Path | None
    timeout: float


class Source(Protocol):
    """A daemon, or the file of one that is not running."""

    def read(self) -> Learnt: ...

    def forget(self, vnf: str) -> None: ...


class _Daemon(NamedTuple):
    client: Client

    def read(self) -> Learnt:
        return convert(self.client.learnt(), Learnt, self.client.endpoint)

    def forget(self, vnf: str) -> None:
        self.client.forget(vnf)


class _File(NamedTuple):
    path: Path

    def read(self) -> Learnt:
        return read_learnt(self.path)

    def forget(self, vnf: str) -> None:
        learnt = self.read()
        learnt_of(vnf, learnt)
        others = {name: record for name, record in learnt.vnfs.items() if name != vnf}
        write_learnt(self.path, msgspec.structs.replace(learnt, vnfs=others))


def learnt_of(vnf: str, learnt: Learnt) -> LearntVnf:
    """One VNF's record. Raises InputError if there is none."""
    if vnf not in learnt.vnfs:
        advice = suggestion(vnf, learnt.vnfs) if learnt.vnfs else "nor of any other VNF yet"
        raise InputError(f"nothing was learnt of {quoted(vnf)}; {advice}")
    return learnt.vnfs[vnf]


@contextmanager
def open_source(options: DaemonOptions) -> Iterator[Source]:
    """The file is used only under the state folder's lock, which a running daemon holds."""
    endpoint, notes = options.endpoint, []
    with ExitStack() as stack:
        if endpoint is None:
            config = options.config or find_config()
            endpoint = endpoint_in(config) if config else None
            # Under --root, a daemon at the usual socket may be that of another host.
            if options.root or not _is_listening(endpoint):
                folder = _state_dir(config, options.root)
                try:
                    stack.enter_context(own_folder(folder))
                except HostError as error:
                    notes.append(f"{FILE_NAME} cannot be used instead: {error}")
                else:
                    yield _file_in(folder)
                    return
        try:
            client = connect(endpoint, options.key, options.server_key, options.timeout)
            yield _Daemon(stack.enter_context(client))
        except ApiError:
            raise
        except HostError as error:
            raise HostError("\n".join([str(error), *notes])) from None


def _is_listening(endpoint: str | None) -> bool:
    """False for tcp, where only the state folder's lock tells."""
    address = parse_endpoint(endpoint) if endpoint else find_local_daemon()
    return isinstance(address, Ipc) and probe(address.path) in (0, errno.EACCES)


def _state_dir(config: Path | None, root: Path | None) -> Path:
    settings = load_host_settings(config) if config else HostSettings()
    start = config.absolute().parent if config else Path()
    folder = Site.of(root).state_dir(settings.state_dir, start)
    assert folder is not None
    if not folder.is_dir():
        raise _nothing_in(folder)
    return folder


def _file_in(folder: Path) -> _File:
    if not (folder / FILE_NAME).exists():
        raise _nothing_in(folder)
    return _File(folder / FILE_NAME)


def _nothing_in(folder: Path) -> HostError:
    return HostError(
        f"no daemon was found, and there is no {folder / FILE_NAME}; give the daemon's --config, "
        "--root or --endpoint. A dry run keeps what it learns only while it runs"
    )
