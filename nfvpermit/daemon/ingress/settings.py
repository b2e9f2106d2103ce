"""The `ingress` table of a VNF's config."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from nfvpermit._common.endpoints import MAX_SOCKET_PATH_BYTES
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import Positive, Problem, Text
from nfvpermit.allocation._traces import load_trace

MAX_INTERFACE_NAME_BYTES = 15
MAX_FRAME_OVERHEAD = 1024
# Preamble, checksum and the gap between frames: on the wire, but not in a port's counters.
DEFAULT_FRAME_OVERHEAD = 24
DEFAULT_STALE_AFTER_S = 60.0

_KEYS_OF_SOURCE = {
    "interface": ("netns", "direction", "frame_overhead"),
    "dpdk": ("port", "frame_overhead"),
    "trace": ("column", "repeat"),
    "push": ("stale_after",),
}


class IngressSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where one VNF's rate comes from. None stands for a key that was not given."""

    interface: Text | None = None
    netns: Text | None = None
    direction: Literal["rx", "tx"] | None = None
    frame_overhead: Annotated[int, Meta(ge=0, le=MAX_FRAME_OVERHEAD)] | None = None
    dpdk: Text | None = None
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    trace: Text | None = None
    column: Text | None = None
    repeat: bool | None = None
    push: bool | None = None
    stale_after: Positive | None = None

    def problems(self, folder: Path, *, read_trace: bool = True) -> list[Problem]:
        """Every mistake that needs no host to be seen. Relative paths start at `folder`."""
        sources = [key for key in _KEYS_OF_SOURCE if getattr(self, key)]
        if not sources:
            advice = 'give one of interface = "NAME", dpdk = "SOCKET", trace = "FILE", push = true'
            return [Problem((), f"names no source; {advice}")]
        found = [*self._misplaced_keys(sources), *self._bad_names(folder)]
        if len(sources) > 1:
            found.insert(0, Problem((), f"has {' and '.join(sources)}; keep only one source"))
        return found + self._trace_problems(folder, read_trace)

    def _misplaced_keys(self, sources: list[str]) -> Iterator[Problem]:
        for key in self.__struct_fields__:
            owners = [source for source, keys in _KEYS_OF_SOURCE.items() if key in keys]
            if owners and getattr(self, key) is not None and not set(owners) & set(sources):
                message = f"goes with {' or '.join(owners)}, not with {sources[0]}; remove it"
                yield Problem((key,), message)

    def _bad_names(self, folder: Path) -> Iterator[Problem]:
        if self.interface and not _is_interface_name(self.interface):
            rule = f"at most {MAX_INTERFACE_NAME_BYTES} bytes, with no space, '/' or ':'"
            yield Problem(
                ("interface",), f"{quoted(self.interface)} is not an interface's name: {rule}"
            )
        if self.netns and not _is_namespace(self.netns):
            advice = "give a name from `ip netns list`, or an absolute path"
            yield Problem(("netns",), f"{quoted(self.netns)} is not a namespace; {advice}")
        if self.dpdk and not _is_socket_path(folder / self.dpdk):
            rule = f"at most {MAX_SOCKET_PATH_BYTES} bytes in full; use a symbolic link to it"
            yield Problem(("dpdk",), f"{quoted(self.dpdk)} is not a socket's path: {rule}")

    def _trace_problems(self, folder: Path, read_trace: bool) -> list[Problem]:
        if self.trace is None:
            return []
        if self.column is None:
            return [Problem(("column",), "missing; name the trace's column for this VNF")]
        try:
            if read_trace:
                load_trace(folder / self.trace, [self.column])
        except InputError as error:
            return [Problem(("trace",), problem) for problem in error.problems]
        return []


def _is_interface_name(name: str) -> bool:
    """The kernel's dev_valid_name."""
    return (
        name.isprintable()
        and len(name.encode()) <= MAX_INTERFACE_NAME_BYTES
        and name not in (".", "..")
        and not re.search(r"[\s/:]", name)
    )


def _is_namespace(name: str) -> bool:
    is_plain_name = "/" not in name and name not in (".", "..")
    return name.isprintable() and (is_plain_name or name.startswith("/"))


def _is_socket_path(path: Path) -> bool:
    return "\0" not in str(path) and len(os.fsencode(path)) <= MAX_SOCKET_PATH_BYTES
