"""Sets of CPUs as the kernel spells them: lists such as `0-3,8` and masks such as `ff,00000001`."""

import re
from collections.abc import Iterable

MAX_CPUS = 8192  # the largest NR_CPUS that Linux can be built with
MAX_LIST_LENGTH = 65536

_ITEM = re.compile(r"\s*([0-9]+)\s*(?:-\s*([0-9]+)\s*)?")
_MASK_WORD = re.compile(r"[0-9a-fA-F]{1,8}")
_REMEDY = 'write CPU numbers and ranges with commas between them, as in "2-3,8"'


def parse_cpu_list(text: str) -> frozenset[int]:
    """The CPUs of a list; none for a blank one. Raises ValueError, with the remedy."""
    if len(text) > MAX_LIST_LENGTH:
        raise ValueError(f"the CPU list has over {MAX_LIST_LENGTH:,} characters; use ranges")
    bits = 0
    for item in text.split(",") if text.strip() else ():
        first, last = _parse_range(item)
        bits |= (2 << last) - (1 << first)
    return _members(bits)


def format_cpu_list(cpus: Iterable[int]) -> str:
    """The shortest list of these CPUs."""
    runs: list[list[int]] = []
    for cpu in sorted(set(cpus)):
        if runs and runs[-1][1] == cpu - 1:
            runs[-1][1] = cpu
        else:
            runs.append([cpu, cpu])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def parse_cpu_mask(text: str) -> frozenset[int]:
    """The CPUs of a hex mask. As in the kernel, a spare comma counts for nothing."""
    words = [word for word in text.strip().split(",") if word]
    if len(words) > MAX_CPUS // 32 or not all(map(_MASK_WORD.fullmatch, words)):
        raise ValueError(
            f"{_shown(text)} is not a mask of up to {MAX_CPUS} CPUs; "
            'write hex digits with a comma before each eight, as in "3,000000ff"'
        )
    return _members(int("0" + "".join(word.zfill(8) for word in words), 16))


def format_cpu_mask(cpus: Iterable[int], possible: int = 1) -> str:
    """The hex mask of these CPUs, as wide as a host with `possible` CPUs prints it."""
    bits = sum(1 << cpu for cpu in set(cpus))
    digits = f"{bits:0{-(-possible // 4)}x}"
    words = [digits[max(end - 8, 0) : end] for end in range(len(digits), 0, -8)]
    return ",".join(reversed(words))


def _parse_range(item: str) -> tuple[int, int]:
    match = _ITEM.fullmatch(item)
    if not match:
        what = f"{_shown(item)} is not a CPU or a range" if item.strip() else "a comma is spare"
        raise ValueError(f"{what}; {_REMEDY}")
    ends = match[1], match[2] or match[1]
    if any(len(end) > 9 or int(end) >= MAX_CPUS for end in ends):
        raise ValueError(f"{_shown(item)} is past CPU {MAX_CPUS - 1}; see lscpu for the numbers")
    first, last = map(int, ends)
    if first > last:
        raise ValueError(f'the CPU range {_shown(item)} runs backwards; write "{last}-{first}"')
    return first, last


def _members(bits: int) -> frozenset[int]:
    return frozenset(cpu for cpu, bit in enumerate(reversed(f"{bits:b}")) if bit == "1")


def _shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
