"""One real run of a function: its traffic, stress-ng and accelerator loads, and the counters."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.prediction.internal import MAX_KPPS, MIN_KPPS, THROUGHPUT, WSS_WINDOW
from nfvpermit.profiling.journal import Readings
from nfvpermit.profiling.measure import Process, background, check_command, measure
from nfvpermit.profiling.model_experiment import ModelExperiment
from nfvpermit.profiling.sampling import Conditions, Stress
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.processes import perf, working_set
from nfvpermit_drivers.processes.pinned import pinned_processes
from nfvpermit_drivers.processes.threads import Selector, ThreadFinder
from nfvpermit_drivers.topology import online_cpus

OWN = "own_"  # marks the function's counters; the others are the antagonist's
_ANTAGONIST = "stress-ng"
_MIB = 2**20


class Bench:
    """This host, with the experiment that `path` holds. Commands run in that file's folder."""

    def __init__(self, experiment: ModelExperiment, path: Path) -> None:
        self._experiment = experiment
        self._path = path
        self._folder = path.absolute().parent
        self._function = experiment.function and experiment.function.selector(self._folder)

    def check(self) -> None:
        """Refuse, before any run, all that this host could not run."""
        experiment, problems = self._experiment, list[str]()
        commands = {"measure": experiment.measure, "traffic.command": experiment.traffic.command}
        for name, loads in experiment.accelerator.items():
            commands |= {f"accelerator.{name}[{i}].command": v.command for i, v in enumerate(loads)}
        for key, command in commands.items():
            try:
                if command:
                    check_command(command, f"{self._path}: {key}", self._folder)
            except InputError as error:
                problems += error.problems
        if offline := experiment.memory.cpu_set() - online_cpus():
            problems.append(
                f"{self._path}: memory.cpus: CPU {format_cpu_list(offline)} is not online; "
                f"choose among {format_cpu_list(online_cpus())}"
            )
        if problems:
            raise InputError(*problems)
        if shutil.which(_ANTAGONIST) is None:
            raise HostError(f"the memory antagonist is missing; install the package {_ANTAGONIST}")

    def run(self, conditions: Conditions) -> Readings:
        """The throughput, and those counters that the host could read while it was measured."""
        experiment = self._experiment
        with ExitStack() as stack:
            loads = list(self._start_loads(conditions, stack))
            antagonist = conditions.stress and self._start_antagonist(conditions.stress, stack)
            time.sleep(experiment.settle)
            counters: Callable[[], Readings] = dict
            if antagonist:
                loads.append(antagonist)
                counters = stack.enter_context(_counting(Selector(pid=antagonist.pid), ""))
            elif self._function and not conditions.accelerator:
                counters = stack.enter_context(_counting(self._function, OWN))
            throughput = measure(
                experiment.measure,
                conditions.traffic,
                timeout_s=experiment.timeout,
                folder=self._folder,
            )
            readings = counters()
            for load in loads:
                load.check_running()
        if not MIN_KPPS <= throughput <= MAX_KPPS:
            raise HostError(
                f"the measuring command printed {throughput:g}; check that traffic flows, and "
                "that the number is in kpps"
            )
        return {THROUGHPUT: throughput, **readings}

    def _start_loads(self, conditions: Conditions, stack: ExitStack) -> Iterator[Process]:
        commands = {"the traffic command": self._experiment.traffic.command}
        if conditions.load:
            commands[f"the {conditions.accelerator} load"] = conditions.load.command
        for role, command in commands.items():
            if command:
                load = background(command, conditions.traffic, role=role, folder=self._folder)
                yield stack.enter_context(load)

    def _start_antagonist(self, stress: Stress, stack: ExitStack) -> Process:
        rate = max(round(stress.rate_mbyte_s * 1e6 / _MIB), 1)
        command = [
            _ANTAGONIST,
            f"--memrate={stress.workers}",
            f"--memrate-bytes={round(stress.buffer_mbyte * 1e6 / 1024)}K",
            f"--memrate-rd-mbs={rate}",
            f"--memrate-wr-mbs={rate}",
            "--quiet",
        ]
        cpus = self._experiment.memory.cpu_set()
        # It makes no files here, but refuses to start in a folder that it could not write to.
        folder = Path(stack.enter_context(TemporaryDirectory()))
        started = background(command, {}, role="the antagonist", folder=folder, cpus=cpus)
        process = stack.enter_context(started)
        family = ThreadFinder(Selector(pid=process.pid))
        process.wait_until(lambda: len(family.processes()) > stress.workers)
        return process


def missing_counters() -> dict[str, str]:
    """The perf counters that this host cannot give, each with the reason."""
    with closing(perf.CounterGroup(perf.hardware_events())) as group:
        group.follow(threads={os.getpid()})
        rates = perf.contention_rates(group.read(), 1.0)
    otherwise = next(iter(group.problems.values()), "no event is known for it on this CPU")
    return {name: group.problems.get(name, otherwise) for name in rates if rates[name] is None}


@contextmanager
def _counting(selector: Selector, prefix: str) -> Iterator[Callable[[], Readings]]:
    """Yields what reads the counters since now. One that is unknown is left out."""
    finder, cpus = ThreadFinder(selector), selector.cpus
    processes = pinned_processes([cpus])[cpus] if cpus else finder.processes()
    if not (cpus or processes):
        raise HostError("the function or the antagonist is not running; check [function]")
    with closing(perf.CounterGroup(perf.hardware_events(), inherit=True)) as group:
        window = working_set.begin(processes)
        group.follow(cpus=selector.cpus or (), threads=finder.threads())
        started = time.monotonic()

        def read() -> Readings:
            values = perf.contention_rates(group.read(), time.monotonic() - started)
            # With huge pages this is the upper bound, as in a prediction.
            if size := window.size():
                values |= {"wss": size.most_bytes / 1e6, WSS_WINDOW: time.monotonic() - started}
            return {prefix + name: value for name, value in values.items() if value is not None}

        yield read
