"""The resources on a mock host's schemata lines, each with the kernel's check of a value."""

import errno
import re
from collections.abc import Mapping
from dataclasses import dataclass

from nfvpermit_drivers.mock.entries import bad_entry, number
from nfvpermit_drivers.resctrl.discovery import UNLIMITED_MIB_S, estimate_amd_maximum

MAX_WAYS = 64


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
    """A line of bandwidth limits. `in_software` is the feedback loop of mba_MBps."""

    name: str
    domains: tuple[int, ...]
    maximum: int
    minimum: int
    step: int
    width: int
    in_software: bool

    def parse(self, text: str) -> int:
        """The limit that the kernel stores for this text."""
        value = unsigned(text, 10, bits=32)
        if value is None:
            raise Refusal(f"Invalid MB value {text}")
        if self.in_software:
            return value
        if not self.minimum <= value <= self.maximum:
            raise Refusal(f"MB value {value} out of range [{self.minimum},{self.maximum}]")
        return -(-value // self.step) * self.step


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
    return Cache(name, domains, full, min_bits, shareable, bool(sparse))


def read_bandwidth(
    files: Mapping[str, str], name: str, values: Mapping[int, int], mbps: bool, maximum: int | None
) -> Bandwidth:
    """A bandwidth control as its `info` folder and the default group's values describe it."""
    info = f"info/{name}"
    minimum = number(files, f"{info}/min_bandwidth", range(101))
    step = number(files, f"{info}/bandwidth_gran", range(1, 101), default=1)
    amd = minimum == 0 and number(files, f"{info}/delay_linear", range(2), default=1) == 0
    in_software = mbps and not amd
    if in_software:
        maximum = UNLIMITED_MIB_S
    elif maximum is None:
        maximum = estimate_amd_maximum(values.values()) if amd else 100
    width = 4 if amd else 3
    return Bandwidth(name, tuple(sorted(values)), maximum, minimum, step, width, in_software)


def unsigned(text: str, base: int, *, bits: int) -> int | None:
    """A number as the kernel's kstrtoul reads it: no blanks, no underscores, no overflow."""
    digits = "(?:0[xX])?([0-9a-fA-F]+)" if base == 16 else "([0-9]{1,4096})"
    match = re.fullmatch(rf"\+?{digits}\n?", text)
    value = int(match[1], base) if match else None
    return value if value is not None and value < 2**bits else None


def lowest_run(mask: int) -> int:
    """The lowest run of consecutive ones in a mask."""
    return mask & ~(mask + (mask & -mask))
