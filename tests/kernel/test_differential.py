"""The mock and the kernel get the same operations, and must give the same errno and files."""

import errno
import os

import msgspec
import pytest

from nfvpermit_drivers.mock import HostDescription, MockHost
from nfvpermit_drivers.mock.membership import Caller
from nfvpermit_drivers.mock.threads import Threads
from tests.kernel.inside import commands
from tests.kernel.inside.recording import THRESHOLD, fresh_mount, record, record_on_kernel
from tests.kernel.operations import random_operations
from tests.kernel.rig.machines import BROADWELLS, EPYCS, XEONS

STEPS = 100
# Mount options, and sequences of STEPS operations: 5,000 operations on each kernel.
RUNS = {
    XEONS: {"": 12, "cdp": 6, "mba_MBps": 6},
    EPYCS: {"": 8, "cdp": 4},
    BROADWELLS: {"": 14},
}
SEED = os.environ.get("DIFFERENTIAL_SEED", "")


class GuestThreads(Threads):
    def __init__(self, threads):
        self.alive, self.born = list(threads), []

    def exists(self, thread):
        return thread in self.alive

    def all(self):
        return self.alive

    def forget_births(self):
        self.born = []

    def births(self):
        born, self.born = self.born, []
        return iter(born)


class MockOfGuest(MockHost):
    """A mock with the guest's threads, the first of which does the writing."""

    child = 10**6

    def __init__(self, description, threads):
        super().__init__(description)
        self.threads, self._usual = GuestThreads(threads), threads

    def write(self, path, text):
        super().write(path, text, Caller(self._usual[0]))

    def fork(self):
        self.child += 1
        self.threads.alive = [*self._usual, self.child]
        self.threads.born.append((self.child, self._usual[0]))


def mounted_again(host, options):
    dumped, writer = host.call(fresh_mount, options)
    dumped["occupancy_step"] = host.machine.processor.occupancy_step  # no file tells it
    return msgspec.convert(dumped, HostDescription), writer


@pytest.mark.parametrize(
    ("machine", "options", "sequences"),
    [(m, *run) for machines, runs in RUNS.items() for m in machines for run in runs.items()],
)
def test_random_operations(host, options, sequences):
    idle = [host.start_process() for _ in range(2)]
    for index in range(sequences):
        description, writer = mounted_again(host, options)
        threads, seed = [writer, *idle], f"{SEED}/{host.machine.name}/{options}/{index}"
        operations = random_operations(seed, STEPS, MockOfGuest(description, threads), threads)
        of_kernel, kernel_tree = host.call(record_on_kernel, operations, threads)
        of_mock, mock_tree = record(MockOfGuest(description, threads), operations, threads)
        for step, operation in enumerate(operations):
            assert of_mock[step] == of_kernel[step], f"seed {seed}, step {step}: {operation}"
        assert mock_tree == kernel_tree


@pytest.mark.parametrize("machine", BROADWELLS)
def test_at_a_threshold_of_zero_no_monitoring_id_is_ever_freed(host):
    description, writer = mounted_again(host, "")
    rmids = int(description.files["info/L3_MON/num_rmids"])
    operations = [("write", THRESHOLD, "0\n"), *[("mkdir", "a"), ("rmdir", "a")] * rmids]
    operations.append(("mkdir", "a"))
    of_kernel, _ = host.call(record_on_kernel, operations, [])
    of_mock, _ = record(MockOfGuest(description, [writer]), operations, [])
    assert of_mock[-1][0] == of_kernel[-1][0] == errno.EBUSY

    host.write(THRESHOLD, "200000\n")
    host.wait_for(lambda: host.call(commands.run, "mkdir", "/sys/fs/resctrl/a")[0] == 0, "an id")
