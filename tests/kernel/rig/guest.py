"""A running guest, and calls into it."""

import json
import os
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.kernel.rig import qemu
from tests.kernel.rig.kernels import CACHE, MODULES, unpacked_kernel
from tests.kernel.rig.machines import CPUS
from tests.kernel.rig.patching import with_cpuid
from tests.support.needs import REPO

# Emulation on a busy machine can be fifty times slower than usual.
PATIENCE_S = 300
PYTHON_ENVIRONMENT = {
    "PYTHONPYCACHEPREFIX": str(CACHE / "bytecode"),
    "PYTHONPATH": str(REPO),
    "LANG": "C.UTF-8",
}
_AGENT = (sys.executable, "-m", "tests.kernel.inside.agent")


class GuestLost(Exception):
    """The guest crashed or hung."""


class Guest:
    """Boots `machine`. Its agent runs our functions there, as root."""

    def __init__(self, machine):
        self.machine = machine
        self.alive = True
        kernel = unpacked_kernel(machine.linux)
        _compile_bytecode()
        self._scratch = tempfile.TemporaryDirectory(prefix="nfvpermit-guest-")
        self._folder = Path(self._scratch.name)
        ours, theirs = socket.socketpair()
        with ours, theirs, (self._folder / "qemu.log").open("w") as log:
            command = self._command(kernel, theirs.fileno())
            self._qemu = subprocess.Popen(
                command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL, stderr=log
            )
            ours.settimeout(PATIENCE_S)
            self._channel = ours.makefile("rwb")
        self._receive()  # the agent's greeting

    def call(self, function, *arguments, **options):
        """Run a function of tests/kernel/inside there. Arguments and result travel as JSON."""
        request = [function.__module__, function.__name__, arguments, options]
        self._channel.write(json.dumps(request, default=str).encode() + b"\n")
        self._channel.flush()
        match self._receive():
            case {"errno": code, "path": path}:
                raise OSError(code, os.strerror(code), path)
            case {"traceback": text}:
                raise RuntimeError(f"in the guest:\n{text}")
            case reply:
                return reply["result"]

    def close(self):
        self.alive = False
        self._qemu.kill()
        self._qemu.wait()
        self._channel.close()
        self._scratch.cleanup()

    def _receive(self):
        try:
            return json.loads(self._channel.readline())
        except (OSError, ValueError) as error:
            logs = "".join(path.read_text(errors="replace") for path in self._folder.glob("*.log"))
            self.close()
            raise GuestLost(f"{self.machine.name} does not answer ({error}):\n{logs}") from None

    def _command(self, kernel, channel):
        processor = self.machine.processor
        vmlinux, initramfs = self._folder / "vmlinux", self._folder / "initramfs"
        symbols = (kernel / "kallsyms").read_text()
        vmlinux.write_bytes(with_cpuid((kernel / "vmlinux").read_bytes(), symbols, processor.cpuid))
        initramfs.write_bytes(qemu.initramfs(self._boot_files(kernel)))
        console = self._folder / "console.log"
        cpu, options = processor.qemu_cpu, processor.boot_options
        return [
            *qemu.command(vmlinux, initramfs, console, cpu=cpu, boot_options=options),
            *("-smp", f"{CPUS},sockets=2,cores={CPUS // 2},threads=1"),
            *(
                "-virtfs",
                "local,path=/,readonly=on,mount_tag=host,security_model=none,multidevs=remap",
            ),
            *("-chardev", f"socket,id=agent,fd={channel}"),
            *("-device", "virtio-serial", "-device", "virtserialport,chardev=agent"),
        ]

    def _boot_files(self, kernel):
        modules = [module for module in MODULES if (kernel / f"{module}.ko").exists()]
        # A shell as pid 1 reaps the orphans.
        pid_1 = ["/run/busybox", "sh", "-c", f"{shlex.join(_AGENT)}; exit"]
        if self.machine.systemd:
            pid_1 = [
                "/bin/sh",
                str(Path(__file__).with_name("start-systemd.sh")),
                shlex.join(_AGENT),
            ]
        exported = {**PYTHON_ENVIRONMENT, "PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        lines = [f"export {name}={shlex.quote(text)}" for name, text in exported.items()]
        lines += [f"modules='{' '.join(modules)}'", f"pid_1={shlex.quote(shlex.join(pid_1))}"]
        programs = ["busybox", *(f"{module}.ko" for module in modules)]
        return {
            "init": Path(__file__).with_name("init.sh").read_bytes(),
            "settings": "\n".join(lines).encode(),
            **{name: (kernel / name).read_bytes() for name in programs},
        }


def _compile_bytecode():
    """Compiling under emulation is slow, so import here all that the agent will."""
    environment = {**os.environ, **PYTHON_ENVIRONMENT, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([*_AGENT, "--only-import"], env=environment, check=True)
