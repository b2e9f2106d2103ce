"""How every command reaches a daemon."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nfvpermit._common.endpoints import Tcp, find_local_daemon, parse_endpoint, probe
from nfvpermit._common.errors import InputError
from nfvpermit._common.keys import PUBLIC_SUFFIX
from nfvpermit.cli._default_config import find_config
from nfvpermit.client import ApiError, Client

_BAD_INPUT_CODES = ("bad_request", "too_large")


@contextmanager
def connect(
    endpoint: str | None, key: Path | None, server_key: Path | None, timeout: float
) -> Iterator[Client]:
    """Open a client. If the daemon rejects a request as malformed, InputError is raised.

    `server_key` is one public key file for every daemon, or a folder with one for each.
    """
    endpoint = endpoint or _endpoint_of_default_config()
    if endpoint is not None and server_key is not None and server_key.is_dir():
        address = parse_endpoint(endpoint)
        server_key = _key_in(server_key, address) if isinstance(address, Tcp) else None
    with Client(endpoint, timeout=timeout, key=key, server_key=server_key) as client:
        try:
            yield client
        except ApiError as error:
            if error.code in _BAD_INPUT_CODES:
                raise InputError(*error.message.split("\n")) from None
            raise


@contextmanager
def until_interrupted() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C and SIGTERM during writes. Yields a function that tells if one came."""
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def endpoint_in(config: Path) -> str | None:
    """Where the daemon with this config listens; None is the default place."""
    from nfvpermit._common.documents import read_toml  # `status` is quicker without it

    api = read_toml(config).get("api")
    endpoint = api.get("endpoint") if isinstance(api, dict) else None
    return None if endpoint is None else str(parse_endpoint(str(endpoint), config.parent))


def _endpoint_of_default_config() -> str | None:
    """A daemon at the usual socket comes first, since its config may have been edited since."""
    if (config := find_config()) is None or not probe(find_local_daemon().path):
        return None
    try:
        return endpoint_in(config)
    except InputError:  # a broken file must not hide that no daemon answers
        return None


def _key_in(folder: Path, address: Tcp) -> Path:
    names = [f"{stem}{PUBLIC_SUFFIX}" for stem in (f"{address.host}_{address.port}", address.host)]
    for name in names:
        if (folder / name).exists():
            return folder / name
    raise InputError(
        f"{folder}: has no key for {address}; save that daemon's public key there as "
        f"{names[1]}, or as {names[0]} if its host runs several"
    )
