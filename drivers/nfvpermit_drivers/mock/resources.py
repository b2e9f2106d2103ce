"""The resources on a mock host's schemata lines, each with the kernel's check of a value."""

import errno
import re
from collections.abc import Mapping
from dataclasses import dataclass

from nfvpermit_drivers.mock.description import HostDescription
from nfvpermit_drivers.mock.entries import bad_entry, number
from nfvpermit_drivers.resctrl.discovery import UNLIMITED_MIB_S, estimate_amd_maximum

MAX_WAYS = 64
BLANKS = " \t\n\v\f\r"
# Arm MPAM gives 100 / 2**bits, rounded up, as its step. From 7 bits on, every percent is exact.
_MPAM_BITS_BY_STEP = {50: 1, 25: 2, 13: 3, 7: 4, 4: 5, 2: 6}


class Refusal(OSError):
    """A command that the kernel refuses; `complaint` is what it adds to last_cmd_status."""

    def __init__(self, complaint: str = "", code: int = errno.EINVAL) -> None:
        super().__init__(code, complaint)
        self.complaint = complaint


@dataclass(frozen=True)
class Cache:
    """A line of way masks."""

    name: str
    domains: tuple[int, ...]
    maximum: int
    min_bits: int
    shareable: int
    sparse: bool
    io_ways: Mapping[int, int]  # by domain, what AMD's io_alloc gives to devices

    @property
    def level(self) -> str:
        """L2 or L3: under CDP, the code and data lines are one cache."""
        return self.name[:2]

    @property
    def width(self) -> int:
        """The characters that a value takes."""
        return len(f"{self.maximum:x}")

    def parse(self, text: str) -> int:
        """The mask that the kernel stores for this text."""
        mask = unsigned(text, 16, bits=64)
        if mask is None:
            raise Refusal(f"Non-hex character in the mask {text}")
        if mask > self.maximum or (mask == 0 and self.min_bits > 0):
            raise Refusal("Mask out of range")
        if not self.sparse and lowest_run(mask) != mask:
            raise Refusal(f"The mask {mask:x} has non-consecutive 1-bits")
        if lowest_run(mask).bit_count() < self.min_bits:
            raise Refusal(f"Need at least {self.min_bits} bits in the mask")
        return mask


@dataclass(frozen=True)
class Bandwidth:
    """A line of bandwidth limits.

    `in_software` is the feedback loop of mba_MBps. With `bits`, a limit is kept as a binary
    fraction of that many bits, as on Arm MPAM, and reads back as the nearest percent.
    """

    name: str
    domains: tuple[int, ...]
    maximum: int
    minimum: int
    step: int
    width: int
    in_software: bool
    bits: int | None

    def parse(self, text: str) -> int:
        """The limit that the kernel stores for this text."""
        value = unsigned(text, 10, bits=32)
        if value is None:
            raise Refusal(f"Invalid MB value {text}")
        if self.in_software:
            return value
        if not self.minimum <= value <= self.maximum:
            raise Refusal(f"MB value {value} out of range [{self.minimum},{self.maximum}]")
        return self._stored(-(-value // self.step) * self.step)

    def may_read(self, value: int) -> bool:
        """Whether a schemata file can show this limit."""
        lowest = 0 if self.in_software else min(self.minimum, self._stored(self.minimum))
        return lowest <= value <= self.maximum

    def _stored(self, percent: int) -> int:
        if self.bits is None:
            return percent
        whole = 1 << self.bits
        fraction = min(max((percent * whole + 50) // 100, 1), whole)
        return (fraction * 100 + whole // 2) // whole


Resource = Cache | Bandwidth


def read_cache(files: Mapping[str, str], name: str, domains: tuple[int, ...]) -> Cache:
    """A cache as its `info` folder describes it."""
    info = f"info/{name}"
    full = number(files, f"{info}/cbm_mask", range(1, 2**MAX_WAYS), base=16)
    if full & (full + 1):
        raise bad_entry(f"{info}/cbm_mask", f"{full:x} must have a 1 for every way, as 7ff has")
    min_bits = number(files, f"{info}/min_cbm_bits", range(full.bit_length() + 1), default=1)
    shareable = number(files, f"{info}/shareable_bits", range(full + 1), base=16, default=0)
    # Linux 6.1 has no such file, even on AMD, whose minimum is 0.
    sparse = number(files, f"{info}/sparse_masks", range(2), default=int(min_bits == 0))
    return Cache(name, domains, full, min_bits, shareable, bool(sparse), _io_ways(files, info))


def _io_ways(files: Mapping[str, str], info: str) -> dict[int, int]:
    if files.get(f"{info}/io_alloc", "").strip() != "enabled":
        return {}
    entries = re.findall("([0-9]{1,9})=([0-9a-fA-F]+)", files.get(f"{info}/io_alloc_cbm", ""))
    return {int(domain): int(mask, 16) for domain, mask in entries}


def read_bandwidth(description: HostDescription, name: str, values: Mapping[int, int]) -> Bandwidth:
    """A bandwidth control as its `info` folder and the default group's values describe it."""
    files, maximum = description.files, description.mb_max
    info = f"info/{name}"
    minimum = number(files, f"{info}/min_bandwidth", range(101))
    step = number(files, f"{info}/bandwidth_gran", range(1, 101), default=1)
    amd = minimum == 0 and number(files, f"{info}/delay_linear", range(2), default=1) == 0
    in_software = "mba_MBps" in description.mount_options.split(",") and not amd
    if in_software:
        maximum = UNLIMITED_MIB_S
    elif maximum is None:
        maximum = estimate_amd_maximum(values.values()) if amd else 100
    width = 4 if amd else 3
    bits = description.mb_bits or (_MPAM_BITS_BY_STEP.get(step) if _is_mpam(files) else None)
    bits = bits if maximum == 100 else None
    return Bandwidth(name, tuple(sorted(values)), maximum, minimum, step, width, in_software, bits)


def _is_mpam(files: Mapping[str, str]) -> bool:
    """Only on Arm may devices use every way. A vendor's kernel has no `delay_linear`."""
    if "info/MB/delay_linear" not in files:
        return False
    folders = ("info/L3", "info/L3DATA")
    masks = ((files.get(f"{f}/cbm_mask"), files.get(f"{f}/shareable_bits", "")) for f in folders)
    return any(full and full.strip() == shareable.strip() for full, shareable in masks)


def unsigned(text: str, base: int, *, bits: int) -> int | None:
    """A number as the kernel's kstrtoul reads it: no blanks, no underscores, no overflow.

    With base 0 it is hex after "0x", and octal after "0".
    """
    if base == 0:
        start = text.removeprefix("+")[:2].lower()
        base = 16 if start == "0x" else 8 if start.startswith("0") else 10
    digits = "(?:0[xX])?([0-9a-fA-F]+)" if base == 16 else f"([0-{base - 1}]{{1,4096}})"
    match = re.fullmatch(rf"\+?{digits}\n?", text)
    value = int(match[1], base) if match else None
    return value if value is not None and value < 2**bits else None


def lowest_run(mask: int) -> int:
    """The lowest run of consecutive ones in a mask."""
    return mask & ~(mask + (mask & -mask))
