"""Small fakes of Docker, a CRI runtime and libvirt's status folder, with one interface.

A workload's processes are real ones that the caller starts. tests/platforms has the real servers.
"""

import asyncio
import json
import os
import socketserver
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from xml.sax.saxutils import quoteattr

from grpclib.const import Cardinality, Handler, Status
from grpclib.exceptions import GRPCError
from grpclib.server import Server

from nfvpermit_drivers.platforms.cri import RawCodec
from nfvpermit_drivers.platforms.protobuf import Message, nested

SECRET = "hunter2-in-the-environment"


@dataclass
class Running:
    pid: int
    labels: dict  # ours, without a prefix
    extra: dict
    id: str = field(default_factory=lambda: os.urandom(32).hex())


class FakePlatform:
    """`asked` lists the requests. While `answering` is clear, they hang."""

    def __init__(self, path):
        self.path, self.running, self.asked = path, {}, []
        self.answering = threading.Event()
        self.answering.set()
        self.hung = set()  # names whose inspection never ends
        self.garbage = None  # sent in place of every answer
        self.is_up = False

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def run(self, name, pid, labels, **extra):
        self.running[name] = Running(pid, labels, extra)

    def remove(self, name):
        del self.running[name]

    def start(self):
        self._start()
        self.is_up = True

    def stop(self):
        if self.is_up:
            self.is_up = False
            self._stop()

    def section(self, **keys):
        keys = {"platform": self.platform, "path": str(self.path), **keys}
        return "[[discover]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())

    def vnf_name(self, name):
        return name

    def _by_id(self, wanted):
        return next(((n, r) for n, r in self.running.items() if r.id == wanted), (None, None))


class FakeDocker(FakePlatform):
    platform = "docker"

    def _start(self):
        fake, self._stopping = self, threading.Event()

        class Request(BaseHTTPRequestHandler):
            def do_GET(self):
                self.wfile.write(fake._answer(self.path))

        self.path.unlink(missing_ok=True)
        self._server = socketserver.ThreadingUnixStreamServer(str(self.path), Request)
        self._server.handle_error = lambda *_: None  # a client that gave up
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def _stop(self):
        self._stopping.set()
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, target):
        self.asked.append(target)
        name, found = self._by_id(target.split("/")[2])
        while not self.answering.is_set() or name in self.hung:
            if self._stopping.wait(0.01):
                return b""
        if target.startswith("/containers/json?"):
            newest_first = reversed(list(self.running.items()))
            body = [self._listed(n, r) for n, r in newest_first if "profile" in r.labels]
        elif found:
            devices = [{"PathOnHost": path} for path in found.extra.get("devices", ())]
            body = {"State": {"Pid": found.pid}, "HostConfig": {"Devices": devices or None}}
            body["Config"] = {"Env": [f"TOKEN={SECRET}"]}
        else:
            return b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"
        data = json.dumps(body).encode()
        head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
        return self.garbage or b"%s%x\r\n%s\r\n0\r\n\r\n" % (head, len(data), data)

    def _listed(self, name, found):
        labels = {f"nfvpermit.{key}": value for key, value in found.labels.items()}
        return {
            "Id": found.id,
            "Names": [f"/linker/{name}", f"/{name}"],
            "Image": found.extra.get("image", "nf:1"),
            "Labels": labels | found.extra.get("others", {}),
        }


def _text(number, value):
    return nested(number, value.encode())


def _map(number, entries):
    return b"".join(nested(number, _text(1, k) + _text(2, v)) for k, v in entries.items())


class FakeCri(FakePlatform):
    """Each pod has the container `main`, and `sidecar` if that extra gives its pid."""

    platform = "cri"

    def vnf_name(self, name):
        return f"edge.{name}"

    def __mapping__(self):
        return {
            f"/runtime.v1.RuntimeService/{method}": Handler(
                lambda stream, method=method: self._serve(method, stream),
                Cardinality.UNARY_UNARY,
                bytes,
                bytes,
            )
            for method in ("ListPodSandbox", "ListContainers", "ContainerStatus")
        }

    def _start(self):
        async def serve():
            self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
            server = Server([self], codec=RawCodec())
            connections, make = [], server._protocol_factory
            server._protocol_factory = lambda: connections.append(make()) or connections[-1]
            await server.start(path=str(self.path))
            started.set()
            await self._stopping.wait()
            server.close()
            for protocol in connections:
                protocol.connection.close()
            await server.wait_closed()

        started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
        self._thread.start()
        assert started.wait(60)

    def _stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    async def _serve(self, method, stream):
        request = await stream.recv_message()
        self.asked.append(method)
        wanted = Message(request).text(1) if method == "ContainerStatus" else ""
        name, found = self._by_id(wanted.partition("-")[0])
        while not self.answering.is_set() or name in self.hung:
            await asyncio.sleep(0.01)
        if method == "ListPodSandbox":
            entries = [self._pod(n, r) for n, r in list(self.running.items())]
        elif method == "ListContainers":
            entries = [c for n, r in list(self.running.items()) for c in self._containers(n, r)]
        elif found is None:
            raise GRPCError(Status.NOT_FOUND)
        else:
            await stream.send_message(self._status(found, wanted))
            return
        await stream.send_message(self.garbage or b"".join(nested(1, e) for e in entries))

    def _pod(self, name, found):
        metadata = _text(1, name) + _text(3, found.extra.get("namespace", "edge"))
        ours = {f"nfvpermit/{key}": value for key, value in found.labels.items()}
        labels = _map(5, found.extra.get("pod_labels", {}))
        annotations = _map(6, ours | found.extra.get("others", {}))
        return _text(1, f"pod{found.id}") + nested(2, metadata) + labels + annotations

    def _containers(self, name, found):
        for container in ["main", *(["sidecar"] if found.extra.get("sidecar") else [])]:
            yield (
                _text(1, f"{found.id}-{container}")
                + _text(2, f"pod{found.id}")
                + nested(3, _text(1, container))
                + nested(4, _text(1, found.extra.get("image", "nf:1")))
                + _map(9, found.extra.get("others", {}))
            )

    def _status(self, found, container_id):
        pid = found.extra["sidecar"] if container_id.endswith("sidecar") else found.pid
        linux = {"devices": [{"path": path} for path in found.extra.get("devices", ())]}
        linux |= {"intelRdt": {"closID": found.extra["rdt"]}} if "rdt" in found.extra else {}
        process = {"env": [f"TOKEN={SECRET}", *found.extra.get("env", ())]}
        info = json.dumps({"pid": pid, "runtimeSpec": {"linux": linux, "process": process}})
        return nested(1, b"\x18\x01") + _map(2, {"info": info})


class FakeLibvirt(FakePlatform):
    """Extras: `vcpus`, and the XML of `metadata`, `devices` and `cputune`."""

    platform = "libvirt"

    def run(self, name, pid, labels, **extra):
        super().run(name, pid, labels, **extra)
        if self.is_up:
            self._write(name, self.running[name])

    def remove(self, name):
        super().remove(name)
        (self.path / f"{name}.xml").unlink()

    def _start(self):
        self.path.mkdir()
        for name, found in self.running.items():
            self._write(name, found)

    def _stop(self):
        for file in self.path.iterdir():
            file.unlink()
        self.path.rmdir()

    def _write(self, name, found):
        extra = found.extra
        attributes = " ".join(f"{key}={quoteattr(value)}" for key, value in found.labels.items())
        ours = f"<n:vnf xmlns:n='urn:nfvpermit:1' {attributes}/>" if attributes else ""
        vcpus = "".join(f"<vcpu pid='{thread}'/>" for thread in extra.get("vcpus", [found.pid]))
        tap = "<interface type='ethernet'><target dev='vnet7'/></interface>"
        (draft := self.path / "new").write_text(
            f"<domstatus state='running' pid='{found.pid}'><vcpus>{vcpus}</vcpus>"
            f"<domain><name>{name}</name><uuid>{found.id}</uuid>"
            f"<metadata>{ours}{extra.get('metadata', '')}</metadata>"
            f"<cputune>{extra.get('cputune', '')}</cputune>"
            f"<devices>{extra.get('devices', tap)}</devices></domain></domstatus>"
        )
        draft.replace(self.path / f"{name}.xml")


FAKES = [FakeCri, FakeDocker, FakeLibvirt]
