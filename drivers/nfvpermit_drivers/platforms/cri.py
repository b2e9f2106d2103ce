"""Annotated pods from a runtime's CRI v1 service: containerd or CRI-O.

The field numbers are those of `api.proto` in Kubernetes's cri-api. A pod's annotations never
change, so each poll lists only the running containers, and pods are listed when one is new.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from grpclib.client import Channel, UnaryUnaryMethod
from grpclib.const import Status
from grpclib.encoding.base import CodecBase
from grpclib.exceptions import GRPCError, ProtocolError, StreamTerminatedError

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.containers import (
    ANSWER_TIMEOUT_S,
    MAX_ANSWER_BYTES,
    Containers,
    Inspection,
    NoAnswer,
    rdt_class_reason,
)
from nfvpermit_drivers.platforms.devices import vfs_behind
from nfvpermit_drivers.platforms.protobuf import Message, fields, nested, repeated
from nfvpermit_drivers.platforms.workload import MAX_WORKLOADS, Workload, our_labels

LABEL_PREFIX = "nfvpermit/"
READY_PODS = nested(1, nested(2, b""))
RUNNING_CONTAINERS = nested(1, nested(2, b"\x08\x01"))
_RDT_ANNOTATION = "rdt.resources.beta.kubernetes.io/"
# Controllers give these to all pods of one template. Unlike the images of the running containers,
# they are the same from the first init container on.
_TEMPLATE_LABELS = ("pod-template-hash", "controller-revision-hash")
_ENTRIES_A_TURN = 100  # about half a millisecond of the event loop


class Pod(NamedTuple):
    """A ready sandbox with our annotations."""

    workload: Workload
    created_ns: int


class Container(NamedTuple):
    """One entry of the list of containers."""

    id: str
    name: str
    image: str


class _Device(msgspec.Struct):
    path: str = ""


class _Rdt(msgspec.Struct):
    clos_id: str = msgspec.field(name="closID", default="")


class _Linux(msgspec.Struct, rename="camel"):
    devices: list[_Device] | None = None
    intel_rdt: _Rdt | None = None


class _Process(msgspec.Struct):
    env: list[str] | None = None


class _Spec(msgspec.Struct):
    linux: _Linux = msgspec.field(default_factory=_Linux)
    process: _Process = msgspec.field(default_factory=_Process)


class _Info(msgspec.Struct, rename="camel"):
    pid: int
    runtime_spec: _Spec | None = None


class RawCodec(CodecBase):
    """Leaves messages as bytes."""

    __content_subtype__ = "proto"

    def encode(self, message: bytes, message_type: Any) -> bytes:
        return message

    def decode(self, data: bytes, message_type: Any) -> bytes:
        return data


class Cri:
    """One runtime, over one connection that is made again after any failure."""

    def __init__(self, root: Path, is_allowed: Callable[[Workload], bool]) -> None:
        """Pods that are not allowed are listed, but their containers are not inspected."""
        self._root = root
        self._is_allowed = is_allowed
        self._path = Path()
        self._channel: Channel | None = None
        self._containers = Containers(self._inspect)
        self._pods: dict[bytes, Pod | None] = {}  # None: it does not carry our annotation
        self._decoded: dict[bytes, Container] = {}

    async def workloads(self, path: Path) -> list[Workload]:
        """The annotated pods that run now. Raises DriverError if the runtime is down."""
        self._path = path
        try:
            running = await self._running()
        except ValueError as error:
            raise DriverError(f"its answer is not CRI v1: {error}") from None
        self._containers.keep_only({c.id for _, containers in running for c in containers})
        found, inspected = [], 0
        for pod, containers in running:
            images = (f"{container.name}={container.image}" for container in containers)
            software = pod.workload.software or " ".join(sorted(images))
            workload = replace(pod.workload, software=software)
            if self._is_allowed(workload) and inspected < MAX_WORKLOADS:
                inspected += 1
                ids = {container.name: container.id for container in containers}
                if completed := await self._containers.complete(workload, ids):
                    found.append(completed)
            else:
                found.append(workload)
            await asyncio.sleep(0)  # a tick may be due
        return found

    def close(self) -> None:
        """Let go of the connection."""
        if self._channel is not None:
            self._channel.close()
            self._channel = None

    async def _running(self) -> list[tuple[Pod, list[Container]]]:
        """Our pods, the oldest first, each with its running containers."""
        entries: dict[bytes, dict[bytes, bytes]] = {}
        listed = repeated(await self._call("ListContainers", RUNNING_CONTAINERS), 1)
        for count, entry in enumerate(listed):
            container_id, pod_id = ids_of(entry)
            entries.setdefault(pod_id, {})[container_id] = entry
            if count % _ENTRIES_A_TURN == 0:
                await asyncio.sleep(0)
        if not entries.keys() <= self._pods.keys():
            await self._list_pods()
        ours = [(pod, entries[key]) for key in entries if (pod := self._pods.get(key))]
        self._decoded = {
            key: self._decoded.get(key) or parse_container(entry)
            for _, containers in ours
            for key, entry in containers.items()
        }
        ours.sort(key=lambda pair: pair[0].created_ns)
        return [(pod, [self._decoded[key] for key in containers]) for pod, containers in ours]

    async def _list_pods(self) -> None:
        pods = {}
        for entry in repeated(await self._call("ListPodSandbox", READY_PODS), 1):
            key = ids_of(entry)[0]
            is_new = key not in self._pods
            pods[key] = parse_pod(entry) if is_new else self._pods[key]
            if (is_new and pods[key]) or len(pods) % _ENTRIES_A_TURN == 0:
                await asyncio.sleep(0)
        self._pods = pods

    async def _inspect(self, container_id: str) -> Inspection | None:
        answer = await self._call("ContainerStatus", status_request(container_id))
        try:
            return parse_status(answer, self._root) if answer else None
        except (ValueError, RecursionError):
            raise DriverError("the runtime does not report its process id") from None

    async def _call(self, method: str, request: bytes) -> bytes:
        """The answer, which is empty for a container that has gone."""
        if self._channel is None:
            self._channel = Channel(path=str(self._path), codec=RawCodec())
        name = f"/runtime.v1.RuntimeService/{method}"
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                answer: bytes = await UnaryUnaryMethod(self._channel, name, bytes, bytes)(request)
        except GRPCError as error:
            if error.status is Status.NOT_FOUND and method == "ContainerStatus":
                return b""
            if error.status is Status.UNIMPLEMENTED:
                raise DriverError("it does not serve CRI v1, or its CRI plugin is off") from None
            raise DriverError(f"it answered {method} with {error.status.name}") from None
        except TimeoutError:
            self.close()
            raise NoAnswer from None
        except OSError as error:
            self.close()
            raise DriverError(error.strerror or str(error), error.errno) from None
        except (StreamTerminatedError, ProtocolError, AssertionError):  # the last: no message
            self.close()
            raise DriverError("it closed the connection") from None
        if len(answer) > MAX_ANSWER_BYTES:
            raise DriverError(f"its answer is over {MAX_ANSWER_BYTES // 2**20} MiB")
        return answer


def ids_of(entry: bytes) -> tuple[bytes, bytes]:
    """Fields 1 and 2, without decoding the rest: a container's id and its pod's."""
    first = second = b""
    for number, value in fields(entry):
        if number == 1 and isinstance(value, bytes):
            first = value
        elif number == 2 and isinstance(value, bytes):
            second = value
        if first and second:
            break
    return first, second


def parse_container(entry: bytes) -> Container:
    """A `Container` message."""
    container = Message(entry)
    return Container(container.text(1), container.message(3).text(1), container.message(4).text(1))


def parse_pod(entry: bytes) -> Pod | None:
    """A `PodSandbox` message, if the pod has any annotation or label of ours."""
    if LABEL_PREFIX.encode() not in entry:
        return None
    sandbox = Message(entry)
    metadata, pod_labels, annotations = sandbox.message(2), sandbox.mapping(5), sandbox.mapping(6)
    if not (labels := our_labels(pod_labels | annotations, LABEL_PREFIX)):
        return None
    classes = our_labels(annotations, _RDT_ANNOTATION).values()
    workload = Workload(
        id=sandbox.text(1),
        name=f"{metadata.text(3)}.{metadata.text(1)}",
        namespaces=(metadata.text(3),),
        labels=labels,
        software=next((pod_labels[key] for key in _TEMPLATE_LABELS if key in pod_labels), ""),
        left_alone=next(map(rdt_class_reason, classes), None),
    )
    return Pod(workload, sandbox.integer(4))


def status_request(container_id: str) -> bytes:
    """A verbose `ContainerStatusRequest`."""
    return nested(1, container_id.encode()) + b"\x10\x01"


def parse_status(answer: bytes, root: Path) -> Inspection | None:
    """A verbose `ContainerStatusResponse`; None if the container has stopped."""
    response = Message(answer)
    if response.message(1).integer(3) != 1:
        return None
    info = msgspec.json.decode(response.mapping(2).get("info", ""), type=_Info)
    if info.pid <= 0:
        return None
    spec = info.runtime_spec or _Spec()
    # A tenant writes the environment, and a privileged container has every device: need both.
    claimed = set(_addresses_in(spec.process.env or []))
    given = vfs_behind((d.path for d in spec.linux.devices or ()), root) if claimed else []
    rdt = spec.linux.intel_rdt
    vfs = [address for address in given if address in claimed]
    return Inspection(info.pid, vfs, (rdt.clos_id or "unnamed") if rdt else None)


def _addresses_in(environment: list[str]) -> Iterator[str]:
    """What the SR-IOV device plugin says that it gave the container."""
    for variable in environment:
        name, _, value = variable.partition("=")
        if name.startswith("PCIDEVICE_") and not name.endswith("_INFO"):
            yield from value.lower().split(",")
