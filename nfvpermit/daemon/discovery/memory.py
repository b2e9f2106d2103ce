"""`discovered.json`: the VNFs last seen, for a start while their platform is slow or down."""

from pathlib import Path
from typing import Literal

import msgspec
import structlog

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import convert
from nfvpermit_drivers.platforms.workload import Workload
from nfvpermit_drivers.processes.cpu import boot_id

FILE_NAME = "discovered.json"
VERSION: Literal[1] = 1

log = structlog.get_logger()


class Seen(msgspec.Struct, frozen=True):
    """The VNFs of one `[[discover]]` section."""

    platform: str
    path: str | None
    workloads: list[Workload]


class _File(msgspec.Struct):
    version: Literal[1]
    boot_id: str
    platforms: list[Seen]


def load_seen(folder: Path) -> list[Seen]:
    """What was saved since this boot. A damaged file costs only a warning."""
    if not (path := folder / FILE_NAME).exists():
        return []
    try:
        data = read_json(path)
        check_version(data, path, newest=VERSION, kind="list of VNFs")
        saved = convert(data, _File, path)
    except InputError as error:
        log.warning("starting without the VNFs that were last seen", reason=error.problems[0])
        return []
    return saved.platforms if saved.boot_id == boot_id() else []


def save_seen(folder: Path, platforms: list[Seen]) -> None:
    """Replace the file. Raises OSError."""
    data = msgspec.to_builtins(_File(VERSION, boot_id(), platforms))
    write_json(folder / FILE_NAME, data, indent=None, mode=0o600)
