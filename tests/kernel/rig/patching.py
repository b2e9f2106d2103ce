"""Makes a kernel see RDT in CPUID, which QEMU cannot offer.

Debian's kernels run CPUID through a pointer in `pv_ops`. We put our own function in the padding of
the kernel's text, and change that pointer. Padding is safe, where the kernel rewrites its real
functions as it boots.
"""

import struct
import subprocess
import tempfile
from pathlib import Path

_PADDING = b"\xcc"
_MARGIN_BYTES = 128
_PV_OPS_BYTES = 512
_LOADED_SEGMENT = 1


def with_cpuid(vmlinux, kallsyms, rows):
    """The ELF image `vmlinux`, changed so that CPUID answers as `rows` say."""
    image = bytearray(vmlinux)
    symbols = {name: int(address, 16) for address, _, name in map(str.split, kallsyms.splitlines())}
    natives = {int(line[:16], 16) for line in kallsyms.splitlines() if "native_cpuid" in line}
    code = _assemble("cpuid.s") + b"".join(struct.pack("<7I", *row) for row in rows) + bytes(4)

    text = _file_offset(image, symbols["_stext"])
    text_end = text + symbols["_etext"] - symbols["_stext"]
    gap = image.index(_PADDING * (len(code) + 2 * _MARGIN_BYTES), text, text_end)
    start = (gap + _MARGIN_BYTES) // 64 * 64
    image[start : start + len(code)] = code

    pv_ops = _file_offset(image, symbols["pv_ops"])
    slots = range(pv_ops, pv_ops + _PV_OPS_BYTES, 8)
    (slot,) = (slot for slot in slots if struct.unpack_from("<Q", image, slot)[0] in natives)
    struct.pack_into("<Q", image, slot, symbols["_stext"] + start - text)
    return image


def _assemble(name):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["as", Path(__file__).with_name(name), "-o", "elf"], cwd=folder, check=True)
        subprocess.run(["objcopy", "-Obinary", "-j.text", "elf", "code"], cwd=folder, check=True)
        return Path(folder, "code").read_bytes()


def _file_offset(image, address):
    (table,) = struct.unpack_from("<Q", image, 32)
    entry_bytes, count = struct.unpack_from("<HH", image, 54)
    for entry in range(table, table + count * entry_bytes, entry_bytes):
        kind, _, offset, start, _, size = struct.unpack_from("<IIQQQQ", image, entry)
        if kind == _LOADED_SEGMENT and start <= address < start + size:
            return offset + address - start
    raise LookupError(f"no segment of the kernel holds the address {address:#x}")
