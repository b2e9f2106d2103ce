"""Sets of CPUs as the kernel spells them: lists such as `0-3,8` and masks such as `ff,00000001`."""

import re
from collections.abc import Iterable
from pathlib import Path

MAX_CPUS = 8192  # the largest NR_CPUS that Linux can be built with
MAX_LIST_LENGTH = 65536

_ONLINE_FILE = Path("/sys/devices/system/cpu/online")
_LAST_CPU = re.compile(r"\b(N|(?i:all))\b")
_ITEM = re.compile(r"([0-9]+)(?:-([0-9]+)(?::([0-9]+)(?:/([0-9]+))?)?)?")
_MASK_WORD = re.compile(r"[0-9a-fA-F]{1,8}")
_REMEDY = 'write CPU numbers and ranges with commas between them, as in "2-3,8"'


def parse_cpu_list(text: str, last_cpu: int | None = None) -> frozenset[int]:
    """The CPUs of a list in the kernel's syntax; none for a blank one.

    Commas or blanks part the items. `N` is `last_cpu`, by default this machine's, and `all` is
    `0-N`. `0-15:2/8` is the first 2 of every 8 in the range. Raises ValueError, with the remedy.
    """
    if len(text) > MAX_LIST_LENGTH:
        raise ValueError(f"the CPU list has over {MAX_LIST_LENGTH:,} characters; use ranges")
    if depends_on_host(text):
        if last_cpu is None:
            last_cpu = max(parse_cpu_list(_ONLINE_FILE.read_text(), MAX_CPUS - 1))
        text = name_last_cpu(text, last_cpu)
    bits = 0
    for item in re.sub(" ?- ?", "-", " ".join(text.split())).replace(",", " ").split():
        bits |= _parse_item(item)
    return _members(bits)


def depends_on_host(text: str) -> bool:
    """Whether a list holds `N` or `all`, which mean other CPUs on another host."""
    return bool(_LAST_CPU.search(text))


def name_last_cpu(text: str, last_cpu: int) -> str:
    """The list with numbers in place of `N` and `all`."""
    return _LAST_CPU.sub(lambda word: f"{last_cpu}" if word[0] == "N" else f"0-{last_cpu}", text)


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


def _parse_item(item: str) -> int:
    """The mask of one CPU or range."""
    match = _ITEM.fullmatch(item)
    if not match:
        raise ValueError(f"{_shown(item)} is not a CPU or a range; {_REMEDY}")
    if match[3] and not match[4]:
        kernel_form = item.replace(":", ":1/")
        raise ValueError(f"{_shown(item)} is a stride of taskset; write {_shown(kernel_form)}")
    words = match[1], match[2] or match[1], match[3] or "1", match[4] or "1"
    first, last, used, group = (int(word) if len(word) < 10 else 10**9 for word in words)
    if max(first, last) >= MAX_CPUS:
        raise ValueError(f"{_shown(item)} is past CPU {MAX_CPUS - 1}; see lscpu for the numbers")
    if first > last:
        raise ValueError(
            f'the CPU range {_shown(item)} runs backwards; write "{last}-{first}", or see lscpu '
            "for this host's last CPU"
        )
    if not 0 < group >= used:
        raise ValueError(f'{_shown(item)} takes {used} of every {group}; write it as in "0-15:2/8"')
    width = last - first + 1
    pattern = (1 << min(used, width)) - 1
    while group < width:  # each pass doubles the groups
        pattern |= pattern << group
        group *= 2
    return (pattern & ((1 << width) - 1)) << first


def _members(bits: int) -> frozenset[int]:
    return frozenset(cpu for cpu, bit in enumerate(reversed(f"{bits:b}")) if bit == "1")


def _shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
