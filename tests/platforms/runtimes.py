"""Real containerd, Docker and Podman in a sandbox, with an image that needs no registry."""

import asyncio
import hashlib
import io
import json
import platform
import tarfile
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from grpclib.client import Channel, UnaryUnaryMethod
from grpclib.exceptions import GRPCError, StreamTerminatedError

from tests.platforms.cri_schema import cri_messages
from tests.platforms.sandbox import PATIENCE_S
from tests.support.needs import need, need_program

IMAGE = "localhost/busybox:1"
SLEEP = ("sleep", "1800")
_CONTAINERD = """
version = 2
root = "/var/lib/containerd"
state = "/run/containerd"
[plugins."io.containerd.internal.v1.opt"]
path = "{folder}/opt"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{image}"
restrict_oom_score_adj = true
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/usr/lib/cni"
conf_dir = "{folder}/cni"
"""
_BRIDGE = {
    "type": "bridge",
    "bridge": "cni0",
    "isGateway": True,
    "ipam": {"type": "host-local", "subnet": "192.0.2.0/24", "dataDir": "/run/cni-ipam"},
}


def busybox_image(folder):
    """An archive that all three runtimes can load."""
    with tarfile.open(fileobj=(layer := io.BytesIO()), mode="w", dereference=True) as tar:
        tar.add(need_program("busybox", "busybox-static"), "bin/busybox")
        for name in ("sh", "sleep"):
            link = tarfile.TarInfo(f"bin/{name}")
            link.type, link.linkname = tarfile.SYMTYPE, "busybox"
            tar.addfile(link)
    digest = hashlib.sha256(layer.getvalue()).hexdigest()
    config = {
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
        "os": "linux",
        "config": {"Cmd": SLEEP, "Env": ["PATH=/bin"]},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}"]},
    }
    manifest = [{"Config": "config.json", "RepoTags": [IMAGE], "Layers": ["layer.tar"]}]
    files = {"layer.tar": layer.getvalue()}
    files |= {"config.json": json.dumps(config).encode()}
    files |= {"manifest.json": json.dumps(manifest).encode()}
    with tarfile.open(path := folder / "busybox.tar", "w") as tar:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    return path


class Pod(NamedTuple):
    id: str
    config: dict


class Containerd:
    """containerd, driven as the kubelet drives it, with its own schema."""

    def __init__(self, sandbox):
        need_program("runc")
        need_program("iptables")
        need(Path("/usr/lib/cni/bridge").exists(), "the package containernetworking-plugins")
        self._messages, self._sandbox, self._attempts = cri_messages(), sandbox, 0
        self._config = sandbox.folder / "containerd.toml"
        self._config.write_text(_CONTAINERD.format(folder=sandbox.folder, image=IMAGE))
        (sandbox.folder / "cni").mkdir()
        network = {"cniVersion": "1.0.0", "name": "test", "plugins": [_BRIDGE]}
        (sandbox.folder / "cni/10.conflist").write_text(json.dumps(network))
        self.start()
        self.load(busybox_image(sandbox.folder), IMAGE)

    def start(self):
        self.server = self._sandbox.start("containerd", "-c", self._config)
        self.server.wait_until(self._is_ready, "containerd")

    def load(self, archive, name):
        self._sandbox.run("ctr", "-n", "k8s.io", "images", "import", archive)
        self.server.wait_until(
            lambda: self.call("ImageStatus", "ImageService", image={"image": name}).image.id, name
        )

    def call(self, method, service="RuntimeService", **request):
        kinds = [getattr(self._messages, method + end) for end in ("Request", "Response")]

        async def ask():
            path = self._sandbox.outside("/run/containerd/containerd.sock")
            with closing(Channel(path=str(path))) as channel:
                call = UnaryUnaryMethod(channel, f"/runtime.v1.{service}/{method}", *kinds)
                return await call(kinds[0](**request), timeout=PATIENCE_S)

        return asyncio.run(ask())

    def run_pod(self, namespace, name, annotations=None, labels=None, **namespace_options):
        self._attempts += 1
        uid = f"uid{self._attempts}"
        config = {
            "metadata": {"name": name, "namespace": namespace, "uid": uid},
            "labels": {"io.kubernetes.pod.name": name, "io.kubernetes.pod.uid": uid}
            | {"io.kubernetes.pod.namespace": namespace, **(labels or {})},
            "annotations": annotations or {},
            "linux": {
                "cgroup_parent": f"/kubepods/pod{uid}",
                "security_context": {"namespace_options": {"pid": "CONTAINER"} | namespace_options},
            },
        }
        return Pod(self.call("RunPodSandbox", config=config).pod_sandbox_id, config)

    def run_container(self, pod, name, security=None, **settings):
        self._attempts += 1
        config = {
            "metadata": {"name": name, "attempt": self._attempts},
            "image": {"image": IMAGE},
            "labels": pod.config["labels"] | {"io.kubernetes.container.name": name},
            "linux": {
                "security_context": pod.config["linux"]["security_context"] | (security or {})
            },
        }
        made = self.call(
            "CreateContainer",
            pod_sandbox_id=pod.id,
            config=config | settings,
            sandbox_config=pod.config,
        )
        self.call("StartContainer", container_id=made.container_id)
        return made.container_id

    def remove_pod(self, pod):
        self.call("StopPodSandbox", pod_sandbox_id=pod.id)
        self.call("RemovePodSandbox", pod_sandbox_id=pod.id)

    def pid(self, container):
        status = self.call("ContainerStatus", container_id=container, verbose=True)
        return json.loads(status.info["info"])["pid"]

    def _is_ready(self):
        with suppress(OSError, GRPCError, StreamTerminatedError):
            return all(condition.status for condition in self.call("Status").status.conditions)


class _Engine:
    """Docker's command line, which Podman has too."""

    def __call__(self, *arguments, **options):
        return self._sandbox.run(*self._command, *arguments, **options)

    def run(self, name, *options, **labels):
        flags = [f"--label=nfvpermit.{key}={value}" for key, value in labels.items()]
        self("run", "-d", "--ulimit=nofile=1024", "--ulimit=nproc=1024", f"--name={name}",
             *flags, *options, IMAGE)  # fmt: skip

    def pid(self, name):
        return int(self("inspect", "--format={{.State.Pid}}", name))


class Docker(_Engine):
    def __init__(self, sandbox):
        need_program("dockerd", "docker.io")
        self._sandbox, self._command = sandbox, ["docker", "--host=unix:///run/docker.sock"]
        self._config = sandbox.folder / "docker.json"
        settings = {
            "data-root": "/var/lib/docker",
            "storage-driver": "vfs",
            "bip": "192.0.2.1/24",
            "iptables": False,
            "ip-masq": False,
            "live-restore": True,
            "containerd": "/run/containerd/containerd.sock",
        }
        self._config.write_text(json.dumps(settings))
        Containerd(sandbox)
        self.start()
        self("load", "-i", busybox_image(sandbox.folder))

    def start(self):
        self.server = self._sandbox.start("dockerd", "--config-file", self._config)
        self.server.wait_until(lambda: "Server:" in self("version", check=False), "dockerd")


class Podman(_Engine):
    def __init__(self, sandbox, *, serve=True):
        need_program("podman")
        self._sandbox = sandbox
        self._command = [
            *("podman", "--root=/var/lib/podman", "--storage-driver=overlay"),
            *("--cgroup-manager=cgroupfs", "--events-backend=file", "--runtime=runc"),
        ]
        if serve:
            self("load", "-i", busybox_image(sandbox.folder))
            self.start()

    def start(self):
        socket = "/run/podman/podman.sock"
        self._sandbox.run("mkdir", "-p", "/run/podman")
        service = ["system", "service", "--time=0", f"unix://{socket}"]
        self.server = self._sandbox.start(*self._command, *service)
        self.server.wait_until(self._sandbox.outside(socket).exists, "Podman's socket")
