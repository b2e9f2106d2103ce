"""Each test names its `machine`. Tests of one machine run together, and share one boot."""

import platform

import pytest

from tests.kernel.host import Host
from tests.kernel.rig import qemu
from tests.kernel.rig.guest import Guest
from tests.kernel.rig.machines import Machine
from tests.support.needs import need, need_program


def pytest_make_parametrize_id(val):
    return val.name if isinstance(val, Machine) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def machine_name(item):
        machine = item.callspec.params.get("machine") if hasattr(item, "callspec") else None
        return machine.name if isinstance(machine, Machine) else ""

    items.sort(key=machine_name)
    for item in filter(machine_name, items):
        item.add_marker(pytest.mark.xdist_group(machine_name(item)))


@pytest.fixture(scope="session")
def guest_of():
    """The running guest of a machine. Only the latest is kept."""
    need(platform.machine() == "x86_64", "an x86-64 machine")
    need_program(qemu.PROGRAM, "qemu-system-x86")
    for program, package in {"as": "binutils", "zstd": "zstd", "apt-cache": "apt"}.items():
        need_program(program, package)
    latest = None

    def running(machine):
        nonlocal latest
        if latest and latest.alive and latest.machine != machine:
            latest.close()
        if not (latest and latest.alive):
            latest = Guest(machine)
        return latest

    yield running
    if latest and latest.alive:
        latest.close()


@pytest.fixture
def host(guest_of, machine):
    """The guest with resctrl freshly mounted. It is put back as it was afterwards."""
    guest = guest_of(machine)
    host = Host(guest)
    host.remount()
    yield host
    if guest.alive:
        try:
            print(host.log_text())  # pytest shows it if the test failed
            host.clean_up()
        except BaseException:
            guest.close()  # the next test gets a new one
            raise
