"""What would keep the scheduler from working on this host, for `nfvpermit check`."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from nfvpermit._common.errors import quoted
from nfvpermit.daemon.scheduler.meter import read_sockets
from nfvpermit.daemon.scheduler.settings import SchedulerSettings
from nfvpermit.host.cpu.cgroup_choice import choose_group, rivalry_problem
from nfvpermit.host.cpu.processes import element_processes
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.socket_queues import SocketTables
from nfvpermit_drivers.processes.cpu_controller import find_cpu_controller
from nfvpermit_drivers.processes.threads import ThreadFinder
from nfvpermit_drivers.topology import online_cpus


def host_problems(settings: SchedulerSettings, folder: Path, root: Path) -> list[str]:
    """One sentence for each problem, with its remedy. Nothing is changed."""
    if not settings.enabled:
        return []
    return [
        *_core_problems(settings),
        *_command_problems(settings, folder),
        *_element_problems(settings, folder, root),
    ]


def _core_problems(settings: SchedulerSettings) -> Iterator[str]:
    online = online_cpus()
    for element in settings.element:
        if element.core not in online:
            yield (
                f"element {element.name}: core {element.core} is not online; "
                f"choose one of {format_cpu_list(online)}"
            )


def _command_problems(settings: SchedulerSettings, folder: Path) -> Iterator[str]:
    for program in settings.scale_out_command[:1]:
        if not shutil.which(folder.absolute() / program if "/" in program else program):
            yield (
                f"scheduler.scale_out_command: {quoted(program)} cannot be run; give the path of "
                "an executable file, with each argument as an item of its own"
            )


def _element_problems(settings: SchedulerSettings, folder: Path, root: Path) -> Iterator[str]:
    try:
        controller = find_cpu_controller(root)
    except DriverError as error:
        yield f"scheduler: {error}"
        return
    if not os.access(controller.mount, os.W_OK):
        yield f"scheduler: {controller.mount} cannot be written; run as root, with it mounted rw"
    sockets = SocketTables()
    groups: dict[int, dict[str, str]] = defaultdict(dict)
    for element in settings.element:
        selector = element.selector(folder)
        try:
            if not (pids := element_processes(ThreadFinder(selector, root))):
                key = element.chosen_keys()[0]
                chosen = f"{key} = {quoted(getattr(element, key))}"
                raise DriverError(f"{chosen} finds no process; start it, or mend that key")
            group = choose_group(controller, root, element.name, selector, min(pids))
            groups[element.core][element.name] = group.path
            if element.backlog == "socket":
                read_sockets(element, pids, sockets)
        except DriverError as error:
            yield f"element {element.name}: {error}"
    for core, sharing in groups.items():
        if problem := rivalry_problem(sharing):
            yield f"core {core}: {problem}"
