"""Which kind of CPU this is, and its raw perf codes for the events that a model reads."""

from collections.abc import Mapping
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

_ARM = {"cycles": 0x11, "irt": 0x08, "l2crd": 0x50, "l2cwr": 0x51, "memrd": 0x66, "memwr": 0x67}
# Intel's E-cores give event 0x24 other masks, so they have no codes for the L2.
_E_CORE = {"cycles": 0x003C, "irt": 0x00C0, "memrd": 0x81D0, "memwr": 0x82D0}
_P_CORE = _E_CORE | {"l2crd": 0xE124, "l2cwr": 0xE224}

_ARM_LTD = 0x41
_ARM_PARTS = {
    0xD07: "Cortex-A57",
    0xD08: "Cortex-A72",  # BlueField-2
    0xD0B: "Cortex-A76",
    0xD0C: "Neoverse N1",
    0xD40: "Neoverse V1",
    0xD41: "Cortex-A78",
    0xD42: "Cortex-A78AE",  # BlueField-3
    0xD49: "Neoverse N2",
    0xD4F: "Neoverse V2",
}
# By the model number in family 6.
_INTEL_MODELS = {
    0x3F: ("Haswell", _P_CORE),
    0x4F: ("Broadwell", _P_CORE),
    0x56: ("Broadwell", _P_CORE),
    0x55: ("Skylake", _P_CORE),  # Cascade Lake and Cooper Lake have the same number
    0x6A: ("Ice Lake", _P_CORE),
    0x6C: ("Ice Lake", _P_CORE),
    0x8F: ("Sapphire Rapids", _P_CORE),
    0xCF: ("Emerald Rapids", _P_CORE),
    0xAD: ("Granite Rapids", _P_CORE),
    0xAE: ("Granite Rapids", _P_CORE),
    0x86: ("Snow Ridge", _E_CORE),
    0xAF: ("Sierra Forest", _E_CORE),
    0xB6: ("Grand Ridge", _E_CORE),
    0xDD: ("Clearwater Forest", _E_CORE),
}


class CpuKind(NamedTuple):
    """A kind of core. An unknown kind has no event codes, as they would count other events."""

    name: str
    codes: Mapping[str, int] = {}


@cache
def this_cpu() -> CpuKind:
    """The kind of this host's first CPU."""
    try:
        with Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as lines:
            return cpu_kind("".join(takewhile(str.strip, lines)))
    except OSError:
        return cpu_kind("")


def cpu_kind(cpuinfo: str) -> CpuKind:
    """The kind that one CPU's lines of /proc/cpuinfo describe."""
    pairs = (line.partition(":") for line in cpuinfo.splitlines())
    fields = {key.strip(): value.strip() for key, _, value in pairs}
    try:
        if "CPU part" in fields:
            implementer, part = int(fields["CPU implementer"], 16), int(fields["CPU part"], 16)
            if implementer == _ARM_LTD and part in _ARM_PARTS:
                return CpuKind(_ARM_PARTS[part], _ARM)
            return CpuKind(f"Arm implementer {implementer:#x} part {part:#x}")
        vendor, family, model = fields["vendor_id"], int(fields["cpu family"]), int(fields["model"])
    except (KeyError, ValueError):
        return CpuKind("an unknown CPU")
    if (vendor, family) == ("GenuineIntel", 6) and model in _INTEL_MODELS:
        return CpuKind(*_INTEL_MODELS[model])
    return CpuKind(f"{vendor} family {family} model {model}")
