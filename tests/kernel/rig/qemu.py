"""QEMU's command line, and the initramfs that it boots."""

import stat

PROGRAM = "qemu-system-x86_64"
# The last five keep a slow, unsteady clock from delaying the boot or raising alarms.
_BOOT_OPTIONS = (
    "console=ttyS0 quiet nokaslr mitigations=off panic=-1 oops=panic init_on_alloc=0 "
    "cryptomgr.notests nowatchdog no_timer_check tsc=reliable rcupdate.rcu_cpu_stall_suppress=1"
)


def command(kernel, initramfs, console, *, cpu="Nehalem", boot_options=""):
    """A machine without a network. One thread runs all its CPUs, so none waits for another."""
    options = {
        "-accel": "tcg,thread=single",
        "-cpu": cpu,
        "-m": 1024,
        "-nic": "none",
        "-display": "none",
        "-serial": f"file:{console}",
        "-kernel": kernel,
        "-initrd": initramfs,
        "-append": f"{_BOOT_OPTIONS} {boot_options}",
    }
    words = [str(word) for option in options.items() for word in option]
    # setpriv ends QEMU if the tests are killed.
    return ["setpriv", "--pdeathsig", "KILL", PROGRAM, "-nodefaults", "-no-reboot", *words]


def initramfs(files):
    """A cpio archive of programs, all at its top, from their contents by name."""
    archive = bytearray()
    for inode, (name, content) in enumerate({**files, "TRAILER!!!": b""}.items(), start=1):
        fields = (inode, stat.S_IFREG | 0o755, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1)
        header = "070701" + "".join(f"{field:08x}" for field in (*fields, 0))
        for part in (f"{header}{name}\0".encode(), content):
            archive += part
            archive += bytes(-len(archive) % 4)
    return bytes(archive)
