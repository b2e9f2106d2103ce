"""The mock kernel's `tasks`, `cpus` and `cpus_list` files."""

import errno
import os
import re
from typing import NamedTuple

from nfvpermit_drivers.cpu_lists import MAX_CPUS, parse_cpu_list, parse_cpu_mask
from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.mock.groups import Group
from nfvpermit_drivers.mock.kernel import BLANKS, Kernel
from nfvpermit_drivers.mock.resources import Refusal
from nfvpermit_drivers.processes.tree import ProcessTable

_C_INTEGER = re.compile(r"([+-]?)(?:0[xX]([0-9a-fA-F]+)|(0[0-7]*)|([1-9][0-9]*))")


class Caller(NamedTuple):
    """Who writes to a `tasks` file."""

    thread: int
    uid: int = 0


class Threads:
    """The threads that a mock host has: this machine's own, unless a test puts in another."""

    def exists(self, thread: int) -> bool:
        """Whether a thread is alive."""
        return os.access(f"/proc/{thread}", os.F_OK)

    def owners(self, thread: int) -> set[int]:
        """The real and saved user ids of a thread."""
        try:
            match = re.search(
                r"^Uid:\t(\d+)\t\d+\t(\d+)", read_file(f"/proc/{thread}/status"), re.M
            )
        except OSError:
            return set()
        return set(map(int, match.groups())) if match else set()

    def all(self) -> list[int]:
        """Every thread."""
        table = ProcessTable()
        return [thread for pid in table.pids() for thread in table.threads(pid)]


def read_tasks(kernel: Kernel, group: Group, threads: Threads) -> str:
    """A control group lists the threads of its monitoring groups too."""
    family = group.family()
    if group is kernel.default:
        members = [
            thread for thread in threads.all() if kernel.threads.get(thread, group) in family
        ]
    else:
        members = [thread for thread, owner in kernel.threads.items() if owner in family]
    for thread in members:
        if thread in kernel.threads and not threads.exists(thread):
            del kernel.threads[thread]
    alive = (t for t in members if group is kernel.default or t in kernel.threads)
    return "".join(f"{thread}\n" for thread in sorted(alive))


def write_tasks(kernel: Kernel, group: Group, text: str, threads: Threads, caller: Caller) -> None:
    """Move the threads of a comma list, stopping at the first that cannot be moved."""
    _check_not_locking(group)
    rest = text
    while rest and rest[0] != "\n":
        word, _, rest = rest.partition(",")
        asked = _thread_id(word.strip(BLANKS))
        thread = asked or caller.thread
        if not threads.exists(thread):
            complaint, code = f"No task {thread}", errno.ESRCH
        elif caller.uid != 0 and caller.uid not in threads.owners(thread):
            complaint, code = f"No permission to move task {thread}", errno.EPERM
        elif (
            group.parent and kernel.threads.get(thread, kernel.default).control is not group.parent
        ):
            complaint, code = "Can't move task to different control group", errno.EINVAL
        else:
            kernel.threads[thread] = group
            continue
        raise Refusal(f"{complaint}\nError while processing task {asked}", code)


def write_cpus(kernel: Kernel, group: Group, text: str, *, as_list: bool) -> None:
    """Replace a group's CPUs, taking them from whoever has them."""
    _check_not_locking(group)
    cpus = _parse_cpus(text, as_list, possible=max(kernel.hardware.cpus) + 1)
    if cpus - kernel.online:
        raise Refusal("Can only assign online CPUs")
    if group.parent:
        if cpus - group.parent.cpus:
            raise Refusal("Can only add CPUs to mongroup that belong to parent")
        losers = list(group.parent.mon_groups.values())
    else:
        if group is kernel.default and group.cpus - cpus:
            raise Refusal("Can't drop CPUs from default group")
        kernel.default.cpus |= group.cpus - cpus
        losers = [member for other in kernel.control_groups() for member in other.family()]
    for loser in losers:
        loser.cpus -= cpus
    for mon_group in group.mon_groups.values():
        mon_group.cpus.clear()
    group.cpus = set(cpus)


def _check_not_locking(group: Group) -> None:
    if group.pseudo_locking:
        raise Refusal("Pseudo-locking in progress")


def _thread_id(word: str) -> int:
    """An id as C reads it, so a leading zero means octal."""
    match = _C_INTEGER.fullmatch(word)
    if match:
        sign, hexadecimal, octal, decimal = match.groups()
        base = 16 if hexadecimal else 8 if octal else 10
        thread = int(sign + (hexadecimal or octal or decimal), base)
        if -(2**31) <= thread < 0:
            raise Refusal(f"Invalid pid {thread}")
        if 0 <= thread < 2**31:
            return thread
    raise Refusal(f"Task list parsing error pid {word}")


def _parse_cpus(text: str, as_list: bool, possible: int) -> frozenset[int]:
    too_big = errno.ERANGE if as_list else errno.EOVERFLOW
    # In a list the kernel takes any run of commas and blanks for one comma.
    items = ",".join(text.partition("\n")[0].replace(",", " ").split())
    try:
        cpus = parse_cpu_list(items) if as_list else parse_cpu_mask(text)
    except ValueError:
        huge = as_list and any(int(number) >= MAX_CPUS for number in re.findall("[0-9]+", items))
        raise Refusal("Bad CPU list/mask", too_big if huge else errno.EINVAL) from None
    if max(cpus, default=0) >= possible:
        raise Refusal("Bad CPU list/mask", too_big)
    return cpus
