"""CPU lists and masks as the kernel reads them (lib/bitmap-str.c), with the same errnos."""

import errno
import re

from nfvpermit_drivers.mock.resources import BLANKS, Refusal

_NUMBER = "([0-9]+|N)"
# A CPU, a range or "all". After a range, ":2/5" keeps the first 2 of every 5.
_REGION = re.compile(
    rf"(?:(?i:all)|{_NUMBER}-{_NUMBER}):{_NUMBER}/{_NUMBER}"
    rf"|(?:(?i:all)|{_NUMBER}(?:-{_NUMBER})?)(?=[,{BLANKS}]|\Z)"
)
_SEPARATORS = "," + BLANKS


def parse_list(text: str, possible: int) -> frozenset[int]:
    """The CPUs of a write to `cpus_list`, on a host with `possible` CPUs."""
    cpus: set[int] = set()
    while text := text.lstrip(_SEPARATORS):
        if not (match := _REGION.match(text)):
            raise _refusal(errno.EINVAL)
        first, last, kept, period, alone, end = (_number(n, possible) for n in match.groups())
        if alone is not None:
            first, last = alone, alone if end is None else end
        if first is None or last is None:
            first, last = 0, possible - 1
        if kept is None or period is None:
            kept = period = last + 1
        if first > last or period == 0 or kept > period:
            raise _refusal(errno.EINVAL)
        if last >= possible:
            raise _refusal(errno.ERANGE)
        cpus.update(cpu for cpu in range(first, last + 1) if (cpu - first) % period < kept)
        text = text[match.end() :]
        if text.startswith("\n"):
            break
    return frozenset(cpus)


def parse_mask(text: str, possible: int) -> frozenset[int]:
    """The CPUs of a write to `cpus`: words of up to 8 hex digits, the lowest CPUs last."""
    bits = 0
    words = re.findall(f"[^{_SEPARATORS}]+", text.partition("\n")[0])
    for index, word in enumerate(reversed(words)):
        if 32 * index >= possible or re.search(r"[0-9a-fA-F]{9}\Z", word):
            raise _refusal(errno.EOVERFLOW)
        if not re.fullmatch("[0-9a-fA-F]+", word):
            raise _refusal(errno.EINVAL)
        bits |= int(word, 16) << 32 * index
    if bits >> possible:
        raise _refusal(errno.EOVERFLOW)
    return frozenset(cpu for cpu in range(bits.bit_length()) if bits >> cpu & 1)


def _number(word: str | None, possible: int) -> int | None:
    if word is None:
        return None
    value = possible - 1 if word == "N" else int(word)
    if value >= 2**32:
        raise _refusal(errno.EOVERFLOW)
    return value


def _refusal(code: int) -> Refusal:
    return Refusal("Bad CPU list/mask", code)
