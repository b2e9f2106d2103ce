"""Debian's kernels, downloaded once and unpacked under .rig/kernel. Nothing is installed."""

import fcntl
import lzma
import re
import shutil
import struct
import subprocess
import tarfile
import tempfile
from fnmatch import fnmatch
from pathlib import Path

from tests.kernel.rig import qemu
from tests.support.needs import REPO, need

CACHE = REPO / ".rig/kernel"
# In the order of loading. Each kernel has some of them built in.
MODULES = (
    *("virtio_ring", "virtio", "virtio_pci_modern_dev", "virtio_pci_legacy_dev", "virtio_pci"),
    *("virtio_console", "netfs", "fscache", "9pnet", "9pnet_virtio", "9p", "overlay"),
)
_SYMBOL = r"[0-9a-f]{16} . (pv_ops|_stext|_etext|(pv_)?native_cpuid)"
_PRINT_SYMBOLS = f"""#!/busybox sh
/busybox mkdir /proc
/busybox mount -t proc proc /proc
/busybox grep -Ex '{_SYMBOL}' /proc/kallsyms
/busybox stty sane  # waits until the console has sent it all
/busybox poweroff -f
"""


def unpacked_kernel(linux):
    """The folder with vmlinux, kallsyms, busybox and the modules of Debian's newest such kernel."""
    folder = CACHE / linux
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{linux}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "kallsyms").exists():  # it is written last
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            _unpack(linux, folder)
            (folder / "kallsyms").write_text(_symbols(folder))
    return folder


def _unpack(linux, folder):
    wanted = ["vmlinuz-*", *(f"{module}.ko*" for module in MODULES)]
    for name, content in _files_of(_newest_package(linux), [f"*/{name}" for name in wanted]):
        if name.startswith("vmlinuz"):
            (folder / "vmlinux").write_bytes(_elf_in(content))
        else:
            module = lzma.decompress(content) if name.endswith(".xz") else content
            (folder / name.removesuffix(".xz")).write_bytes(module)
    for name, content in _files_of("busybox-static", ["*/bin/busybox"]):
        (folder / name).write_bytes(content)


def _newest_package(linux):
    pattern = rf"^linux-image-{re.escape(linux)}\..*[0-9]-amd64-unsigned$"
    found = subprocess.check_output(["apt-cache", "search", "--names-only", pattern], text=True)
    names = [line.split()[0] for line in found.splitlines()]
    need(names, f"Debian 12's package lists, for Linux {linux} (run apt-get update)")
    return max(names, key=lambda name: [int(number) for number in re.findall("[0-9]+", name)])


def _files_of(package, patterns):
    """The name and content of each file of a package whose path matches a pattern."""
    with tempfile.TemporaryDirectory() as folder:
        download = [
            "apt-get",
            "-qq",
            "-oAPT::Sandbox::User=root",
            "-oAcquire::Retries=3",
            "download",
        ]
        done = subprocess.run([*download, package], cwd=folder, capture_output=True, text=True)
        need(done.returncode == 0, f"the package {package} (run apt-get update): {done.stderr}")
        (archive,) = Path(folder).iterdir()
        with (
            subprocess.Popen(
                ["dpkg-deb", "--fsys-tarfile", archive], stdout=subprocess.PIPE
            ) as dpkg,
            tarfile.open(fileobj=dpkg.stdout, mode="r|", bufsize=2**18) as tar,
        ):
            for member in tar:
                if member.isfile() and any(fnmatch(member.name, pattern) for pattern in patterns):
                    yield Path(member.name).name, tar.extractfile(member).read()


def _elf_in(vmlinuz):
    """A bzImage holds the ELF, compressed, and then its length. QEMU boots the ELF as it is."""
    offset, length = struct.unpack_from("<II", vmlinuz, 0x248)
    start = (vmlinuz[0x1F1] + 1) * 512 + offset
    payload = vmlinuz[start : start + length - 4]
    if payload.startswith(b"\xfd7zXZ"):
        return lzma.decompress(payload)
    return subprocess.check_output(["zstd", "-dc"], input=payload)


def _symbols(folder):
    """Debian's System.map is empty, so boot the kernel and ask it."""
    files = {"init": _PRINT_SYMBOLS.encode(), "busybox": (folder / "busybox").read_bytes()}
    with tempfile.TemporaryDirectory() as scratch:
        initramfs, console = Path(scratch, "initramfs"), Path(scratch, "console")
        initramfs.write_bytes(qemu.initramfs(files))
        subprocess.run(
            qemu.command(folder / "vmlinux", initramfs, console), check=True, timeout=600
        )
        said = console.read_text(errors="replace")
    lines = [match[0] for match in re.finditer(_SYMBOL, said)]
    assert len(lines) >= 4, f"the kernel did not list its symbols:\n{said}"
    return "\n".join(lines)
