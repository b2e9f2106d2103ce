"""An element's processes. They are pinned, moved and measured whole."""

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.processes.cpu import process_of
from nfvpermit_drivers.processes.threads import ThreadFinder
from nfvpermit_drivers.processes.tree import ProcessTable


def element_processes(finder: ThreadFinder) -> frozenset[int]:
    """Empty while it is not running. Raises DriverError if it runs but cannot be an element."""
    found = finder.find()
    if found.refusal:
        raise DriverError(found.refusal)
    if found.processes or not found.threads:
        return found.processes
    # A threaded cgroup (v2) lists threads but no processes.
    table = ProcessTable()
    pids = frozenset(filter(None, map(process_of, found.threads)))
    for pid in sorted(pids):
        outside = set(table.threads(pid)) - found.threads
        # Look again, since a thread may have started or ended meanwhile.
        if outside and (outside - finder.threads()).intersection(table.threads(pid)):
            raise DriverError(
                f"its threaded cgroup holds only some threads of process {pid}, and an element "
                "is made of whole processes; name the cgroup that holds all of them"
            )
    return pids
