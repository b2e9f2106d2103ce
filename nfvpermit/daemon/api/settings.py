"""The `[api]` section of the config, and what it comes to once its files are read."""

import grp
import ipaddress
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common import endpoints
from nfvpermit._common.endpoints import Address, Ipc, Tcp, checked_ipc, parse_endpoint
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.keys import KeyPair, is_key, read_key_pair, read_public_key
from nfvpermit._common.schema import KeyPath, Problem, Text

MAX_CLIENT_KEYS = 1000


class ClientSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[[api.client]]`: a key that may connect over tcp."""

    name: Text
    public_key: Text | None = None
    public_key_file: Text | None = None
    access: Literal["read-only", "write"] = "read-only"


class Caller(NamedTuple):
    """Who sent a request."""

    name: str
    may_change: bool


@dataclass
class Setup:
    """The section with its endpoints parsed, its keys read and its group looked up."""

    addresses: dict[str, Address] = field(default_factory=dict)  # by config key
    group_id: int | None = None
    keys: KeyPair | None = None
    callers: dict[str, Caller] = field(default_factory=dict)  # by public key


class ApiSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[api]` section."""

    endpoint: Text | None = None
    events: Text | None = None
    remote_endpoint: Text | None = None
    remote_events: Text | None = None
    group: Text | Annotated[int, Meta(ge=0, lt=2**32 - 1)] | None = None
    secret_key_file: Text | None = None
    client: Annotated[tuple[ClientSettings, ...], Meta(max_length=MAX_CLIENT_KEYS)] = ()

    def problems(self, folder: Path) -> list[Problem]:
        """Every mistake, with key paths that start inside the section."""
        return _Reading(self, folder).problems

    def resolve(self, folder: Path) -> Setup:
        """What the server needs, or an InputError that lists every mistake."""
        reading = _Reading(self, folder)
        if reading.problems:
            raise InputError(*(problem.describe("[api]") for problem in reading.problems))
        return reading.setup


def check_listening_host(address: Tcp) -> None:
    """Refuse a host that would need a name server, which the daemon must never wait for."""
    if address.host not in ("*", "localhost"):
        try:
            ipaddress.ip_address(address.host)
        except ValueError:
            raise InputError(
                f"{quoted(address.host)} is not an IP address; give one of this host's, "
                "or * for all of them"
            ) from None


class _Reading:
    """One pass over the section that goes on after a mistake."""

    def __init__(self, settings: ApiSettings, folder: Path) -> None:
        self._settings = settings
        self._folder = folder
        self.setup = Setup()
        self.problems: list[Problem] = []
        self._read_endpoints()
        with self._at("group"):
            self.setup.group_id = _group_id(settings.group)
        with self._at("secret_key_file"):
            self._read_secret_key()
        self._read_clients()

    @contextmanager
    def _at(self, *path: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(Problem(path, str(error)))

    def _read_endpoints(self) -> None:
        if self._settings.endpoint is None:
            self.setup.addresses["endpoint"] = Ipc(endpoints.SYSTEM_SOCKET)
        for key in ("endpoint", "remote_endpoint", "events", "remote_events"):
            if text := getattr(self._settings, key):
                with self._at(key):
                    self._add_address(key, parse_endpoint(text, self._folder))
        main = self.setup.addresses.get("endpoint")
        if self._settings.events is None and isinstance(main, Ipc):
            with self._at("events"):
                self._add_address(
                    "events", checked_ipc(main.path.parent / f"{main.path.stem}.events")
                )

    def _add_address(self, key: str, address: Address) -> None:
        if isinstance(address, Tcp):
            check_listening_host(address)
        elif key.startswith("remote"):
            raise InputError(f"{quoted(str(address))} is not remote; write tcp://HOST:PORT")
        is_any_port = isinstance(address, Tcp) and address.port == 0
        for other, taken in self.setup.addresses.items():
            if taken == address and not is_any_port:
                raise InputError(f"{address} is also the value of {other}; give each its own")
        self.setup.addresses[key] = address

    def _tcp_address(self) -> Tcp | None:
        return next((a for a in self.setup.addresses.values() if isinstance(a, Tcp)), None)

    def _read_secret_key(self) -> None:
        if self._settings.secret_key_file is not None:
            path = self._folder / self._settings.secret_key_file
            self.setup.keys = read_key_pair(path)
            if path.stat().st_mode & 0o007:
                raise InputError(f"{path}: every user has access to it; run chmod 600 on it")
        elif address := self._tcp_address():
            raise InputError(
                f"missing, and {address} needs CURVE; run nfvpermit keygen daemon, "
                "and name daemon.key_secret here"
            )

    def _read_clients(self) -> None:
        if not self._settings.client and (address := self._tcp_address()):
            remedy = "add an [[api.client]] with a name and a public_key for each"
            self.problems.append(Problem(("client",), f"no key may use {address}; {remedy}"))
        names: set[str] = set()
        for index, client in enumerate(self._settings.client):
            place: KeyPath = ("client", index)
            if client.name in names:
                message = f"{quoted(client.name)} is used twice; give each client its own name"
                self.problems.append(Problem((*place, "name"), message))
            names.add(client.name)
            with self._at(*place, "public_key_file" if client.public_key_file else "public_key"):
                self._add_client(client)

    def _add_client(self, client: ClientSettings) -> None:
        key = _public_key(client, self._folder)
        if twin := self.setup.callers.get(key):
            raise InputError(f"this is also the key of {quoted(twin.name)}; list each key once")
        self.setup.callers[key] = Caller(client.name, may_change=client.access == "write")


def _public_key(client: ClientSettings, folder: Path) -> str:
    if client.public_key_file is not None:
        if client.public_key is not None:
            raise InputError("public_key is given too; keep one of the two")
        return read_public_key(folder / client.public_key_file)
    if client.public_key is None:
        raise InputError("missing; give the key that nfvpermit keygen printed, or public_key_file")
    if not is_key(client.public_key):
        raise InputError(
            f"{quoted(client.public_key)} is not 40 characters of Z85; copy the key that "
            "nfvpermit keygen printed, or name its .key file with public_key_file"
        )
    return client.public_key


def _group_id(group: str | int | None) -> int | None:
    if not isinstance(group, str):
        return group
    try:
        return grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        known = (entry.gr_name for entry in grp.getgrall())
        raise InputError(
            f"this host has no group {quoted(group)}; make it with groupadd, or "
            + suggestion(group, known)
        ) from None
