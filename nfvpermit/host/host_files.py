"""Host files, which tell the mock what host to be."""

import os
from pathlib import Path

import msgspec

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import convert
from nfvpermit._common.text import StrPath
from nfvpermit_drivers.mock import BUNDLED_HOSTS, HostDescription, MockHost, bundled_host
from nfvpermit_drivers.mock.description import HOST_FORMAT

MAX_HOST_FILE_BYTES = 4 * 2**20


def load_host(name_or_file: StrPath) -> HostDescription:
    """A bundled host by its name, or the one in a file."""
    name = os.fspath(name_or_file)
    if name in BUNDLED_HOSTS:
        return bundled_host(name)
    if len(name) < 256 and not {"/", "."} & set(name) and not (name and Path(name).exists()):
        raise InputError(
            f"host {quoted(name)} is neither a file nor a bundled host; "
            + suggestion(name, BUNDLED_HOSTS)
        )
    data = read_json(name, max_bytes=MAX_HOST_FILE_BYTES)
    check_version(data, name, newest=HOST_FORMAT, kind="host file")
    description = convert(data, HostDescription, name)
    try:
        MockHost(description)
    except ValueError as error:  # it contradicts itself
        raise InputError(f"{name}: {error}") from None
    return description


def save_host(description: HostDescription, path: StrPath) -> None:
    """Write a file that `load_host` reads."""
    write_json(path, {"version": HOST_FORMAT, **msgspec.to_builtins(description)})
