"""The mock kernel's `tasks`, `cpus` and `cpus_list` files."""

import errno
import re
from typing import NamedTuple

from nfvpermit_drivers.mock.cpu_parsing import parse_list, parse_mask
from nfvpermit_drivers.mock.groups import Group
from nfvpermit_drivers.mock.kernel import Kernel
from nfvpermit_drivers.mock.resources import BLANKS, Refusal
from nfvpermit_drivers.mock.threads import Threads

_C_INTEGER = re.compile(r"([+-]?)(?:0[xX]([0-9a-fA-F]+)|(0[0-7]*)|([1-9][0-9]*))")


class Caller(NamedTuple):
    """Who writes to a `tasks` file."""

    thread: int
    uid: int = 0


def inherit_groups(kernel: Kernel, threads: Threads) -> None:
    """Put each thread that has started since the last call in its parent's group."""
    if not kernel.threads:
        threads.forget_births()
        return
    for thread, parent in threads.births():
        if parent in kernel.threads:
            kernel.threads[thread] = kernel.threads[parent]
        else:
            kernel.threads.pop(thread, None)  # a dead thread had the same id


def read_tasks(kernel: Kernel, group: Group, threads: Threads) -> str:
    """A control group lists the threads of its monitoring groups too."""
    inherit_groups(kernel, threads)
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
    inherit_groups(kernel, threads)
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
        if kernel.hardware.takes_task_lists:
            complaint += f"\nError while processing task {asked}"
        raise Refusal(complaint, code)


def single_thread_id(text: str) -> str:
    """The one id that an older kernel takes. It refuses anything else without a complaint."""
    try:
        return str(_thread_id(text.strip(BLANKS)))
    except Refusal:
        raise Refusal from None


def write_cpus(kernel: Kernel, group: Group, text: str, *, as_list: bool) -> None:
    """Replace a group's CPUs, taking them from whoever has them."""
    cpus = (parse_list if as_list else parse_mask)(text, max(kernel.hardware.cpus) + 1)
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
