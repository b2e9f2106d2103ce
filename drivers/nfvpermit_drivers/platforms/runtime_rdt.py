"""Finds a container runtime that is set to manage resctrl itself."""

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import psutil

_KEY = "rdt_config_file"
_MAX_BYTES = 2**20
# Each runtime's files, in the order in which they override one another.
_CONFIGS = (
    ("etc/containerd/config.toml", "etc/containerd/conf.d/*.toml"),
    ("var/lib/rancher/*/agent/etc/containerd/config.toml",),
    ("etc/crio/crio.conf", "etc/crio/crio.conf.d/*"),
)


def runtime_rdt_warnings(root: Path) -> list[str]:
    """A sentence for each runtime that has an `rdt_config_file`.

    A `root` with an `etc` folder stands in for the host.
    """
    is_real = root == Path("/") or not (root / "etc").is_dir()
    top = Path("/") if is_real else root
    runtimes = [[f for pattern in c for f in sorted(top.glob(pattern))] for c in _CONFIGS]
    runtimes += ([file] for file in (_named_on_command_lines() if is_real else ()))
    warnings = []
    for files in runtimes:
        settings = [(file, value) for file in files for value in _values_in(file)]
        if settings and settings[-1][1]:
            warnings.append(
                f"{settings[-1][0]} sets {_KEY}, so that runtime deletes our resctrl groups "
                "each time it starts, and its own classes may share their ways; remove the key"
            )
    return list(dict.fromkeys(warnings))


def _named_on_command_lines() -> Iterator[Path]:
    for process in psutil.process_iter(["name"]):
        with suppress(psutil.Error):
            if process.info["name"] in ("containerd", "crio"):
                words = [part for word in process.cmdline() for part in word.split("=", 1)]
                named = (word for flag, word in pairwise(words) if flag in ("-c", "--config"))
                yield from (Path(word) for word in named if word.startswith("/"))


def _values_in(file: Path) -> Iterator[object]:
    tables = []
    with suppress(OSError, ValueError, RecursionError):  # the runtime would refuse it too
        if file.is_file() and file.stat().st_size <= _MAX_BYTES:
            tables.append(tomllib.loads(file.read_text(encoding="utf-8-sig")))
    for table in tables:
        tables += (value for value in table.values() if isinstance(value, dict))
        if _KEY in table:
            yield table[_KEY]
