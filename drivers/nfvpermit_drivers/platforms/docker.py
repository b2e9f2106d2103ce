"""Labelled containers from Docker's API, which Podman speaks too."""

import asyncio
import io
import socket
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from typing import Annotated, TypeVar, cast
from urllib.parse import quote

import msgspec

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.containers import (
    ANSWER_TIMEOUT_S,
    MAX_ANSWER_BYTES,
    Containers,
    Inspection,
    NoAnswer,
)
from nfvpermit_drivers.platforms.devices import vfs_behind
from nfvpermit_drivers.platforms.workload import MAX_WORKLOADS, Workload, our_labels

T = TypeVar("T")

LABEL_PREFIX = "nfvpermit."
_LIST = "/containers/json?filters=" + quote(f'{{"label":["{LABEL_PREFIX}profile"]}}')
_COMPOSE = "com.docker.compose."


class _Listed(msgspec.Struct, rename="pascal"):
    id: Annotated[str, msgspec.Meta(min_length=1)]
    names: list[str] | None = None
    labels: dict[str, str] | None = None
    image: str = ""
    image_id: str = msgspec.field(name="ImageID", default="")  # a tag can move to another image


class _State(msgspec.Struct, rename="pascal"):
    pid: int = 0


class _Device(msgspec.Struct, rename="pascal"):
    path_on_host: str = ""


class _HostConfig(msgspec.Struct, rename="pascal"):
    devices: list[_Device] | None = None


class _Inspected(msgspec.Struct, rename="pascal"):
    """The environment is in the same reply, and is never decoded."""

    state: _State
    host_config: _HostConfig | None = None


class Docker:
    """One Docker or Podman service. Each request has a connection of its own."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._path = Path()
        self._containers = Containers(self._inspect)

    async def workloads(self, path: Path) -> list[Workload]:
        """The labelled containers that run now. Raises DriverError if the service is down."""
        self._path = path
        listed = await self._get(_LIST, list[_Listed])
        if listed is None:
            raise DriverError("it does not speak Docker's API")
        workloads = (_workload(container) for container in reversed(listed))  # the oldest first
        self._containers.keep_only({container.id for container in listed})
        found = []
        for count, workload in enumerate(each for each in workloads if "profile" in each.labels):
            ids = {workload.name: workload.id}
            if count >= MAX_WORKLOADS:
                found.append(workload)
            elif completed := await self._containers.complete(workload, ids):
                found.append(completed)
            await asyncio.sleep(0)  # a tick may be due
        return found

    def close(self) -> None:
        """Nothing stays open."""

    async def _inspect(self, container_id: str) -> Inspection | None:
        answer = await self._get(f"/containers/{quote(container_id, safe='')}/json", _Inspected)
        if answer is None or answer.state.pid <= 0:
            return None
        devices = (answer.host_config and answer.host_config.devices) or []
        vfs = vfs_behind((device.path_on_host for device in devices), self._root)
        return Inspection(answer.state.pid, vfs)

    async def _get(self, target: str, into: type[T]) -> T | None:
        """The decoded answer, or None for "not found"."""
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                response = HTTPResponse(cast(socket.socket, await self._exchange(target)))
            response.begin()
            if response.status == HTTPStatus.NOT_FOUND:
                return None
            if response.status != HTTPStatus.OK:
                raise DriverError(f"it answered with HTTP status {response.status}")
            return msgspec.json.decode(response.read(), type=into)
        except TimeoutError:
            raise NoAnswer from None
        except OSError as error:
            raise DriverError(error.strerror or str(error), error.errno) from None
        except (HTTPException, ValueError, RecursionError):
            raise DriverError("its answer does not follow Docker's API") from None

    async def _exchange(self, target: str) -> "_Received":
        loop, received = asyncio.get_running_loop(), _Received()
        request = f"GET {target} HTTP/1.1\r\nHost: docker\r\nConnection: close\r\n\r\n"
        with socket.socket(socket.AF_UNIX) as connection:
            connection.setblocking(False)
            connection.connect(str(self._path))  # a Unix socket connects or fails at once
            await loop.sock_sendall(connection, request.encode())
            while chunk := await loop.sock_recv(connection, 65536):
                if received.write(chunk) and received.tell() > MAX_ANSWER_BYTES:
                    raise DriverError(f"its answer is over {MAX_ANSWER_BYTES // 2**20} MiB")
        received.seek(0)
        return received


class _Received(io.BytesIO):
    """A whole response, in the shape of the socket that `http.client` parses."""

    def makefile(self, _mode: str) -> "_Received":
        return self


def _workload(container: _Listed) -> Workload:
    labels = container.labels or {}
    # A container that others link to also has a name below each of theirs.
    names = sorted((name.lstrip("/") for name in container.names or ()), key=lambda n: "/" in n)
    service = [labels.get(_COMPOSE + key, "") for key in ("project", "service")]
    return Workload(
        id=container.id,
        name=names[0] if names else container.id[:12],
        labels=our_labels(labels, LABEL_PREFIX),
        software=" ".join([container.image_id or container.image, *service]).strip(),
    )
