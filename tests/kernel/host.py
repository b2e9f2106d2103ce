"""A guest as its operator sees it: resctrl, cgroups, processes and the daemon."""

import errno
import json
import signal
import time
from pathlib import PurePosixPath
from typing import NamedTuple

from tests.kernel.inside import commands, files
from tests.kernel.rig.guest import PATIENCE_S
from tests.kernel.rig.machines import CPUS

FOLDER = "/run/test"
CONFIG = f"{FOLDER}/nfvpermit.toml"
_LOG = f"{FOLDER}/daemon.log"
_OUTPUT = f"{FOLDER}/output"


class Group(NamedTuple):
    """A control group. It is parsed here, so that the driver is not its own judge."""

    values: dict[str, dict[int, int]]  # by line and domain
    cpus: set[int]
    threads: set[int]

    @classmethod
    def parse(cls, schemata, cpus_list, tasks):
        values = {}
        for name, entries in (line.strip().split(":") for line in schemata.splitlines()):
            pairs = (entry.split("=") for entry in entries.split(";"))
            values[name] = {int(d): int(v, 10 if name == "MB" else 16) for d, v in pairs}
        ranges = (
            [int(end) for end in item.split("-")] for item in cpus_list.replace(",", " ").split()
        )
        cpus = {cpu for ends in ranges for cpu in range(ends[0], ends[-1] + 1)}
        return cls(values, cpus, set(map(int, tasks.split())))

    def ways(self, domain):
        """Its mask, for code or for data."""
        mask = 0
        for name, values in self.values.items():
            mask |= values.get(domain, 0) if name.startswith("L3") else 0
        return mask


def vnf(name, choice, profile="firewall"):
    """The config of a VNF whose rate the test reports."""
    return f'[[vnf]]\nname = "{name}"\nprofile = "{profile}"\n{choice}\ningress.push = true\n'


class Host:
    """Relative paths are below resctrl's root."""

    def __init__(self, guest):
        self.machine = guest.machine
        self.call = guest.call
        self.daemon = None
        self._rates = {}
        # An earlier test may have left these, and so may this machine's own nfvpermit.
        self.call(
            files.remove_trees, FOLDER, "/etc/nfvpermit", "/var/lib/nfvpermit", "/run/nfvpermit"
        )
        self.save(_LOG, "")

    def read(self, path):
        return self.call(files.read, _absolute(path))

    def write(self, path, text):
        self.call(files.write, _absolute(path), str(text))

    def mkdir(self, path):
        self.call(files.mkdir, _absolute(path))

    def rmdir(self, path):
        self.call(files.rmdir, _absolute(path))

    def save(self, path, text, mode=0o644):
        self.call(files.save, path, text, mode)

    def unmount(self):
        def unmounted():
            try:
                return self.call(files.unmount) is None
            except OSError as error:
                if error.errno != errno.EBUSY:  # the daemon is in the middle of a tick
                    raise
                return False

        self.wait_for(unmounted, "resctrl to be free")

    def remount(self, options=""):
        self.unmount()
        self.call(files.mount, options)

    def groups(self):
        return {name: Group.parse(*texts) for name, texts in self.call(files.group_files).items()}

    def group_of(self, thread):
        """The name of a thread's control group, as /proc gives it."""
        line = self.read(f"/proc/{thread}/cpu_resctrl_groups").split()[0]
        return line.removeprefix("res:").removeprefix("/")

    def isolates(self, domain, *, cpu=None, thread=None):
        """Whether a CPU or thread is in a group whose ways best effort cannot use."""
        groups = self.groups()
        own = [g for name, g in groups.items() if name and (cpu in g.cpus or thread in g.threads)]
        ways = own[0].ways(domain) if own else 0
        return ways != 0 and ways & groups[""].ways(domain) == 0

    def cgroup(self, name, *pids):
        """Make a cgroup with these processes, and return its folder."""
        self.mkdir(folder := f"{files.CGROUPS}/{name}")
        for pid in pids:
            self.write(f"{folder}/cgroup.procs", pid)
        return folder

    def start_process(self, cpus=None, script="exec sleep 3600"):
        return self.call(commands.start_shell, script, cpus)

    def run(self, *command):
        """The output of a program, which must succeed."""
        status, output = self.call(commands.run, *map(str, command))
        assert status == 0, output
        return output

    def configure(self, text):
        self.save(CONFIG, f"interval = 0.25\n{text}")

    def nfvpermit(self, *arguments):
        """The exit status and output of a command, with our config."""
        pid = self.call(commands.start_nfvpermit, _OUTPUT, *arguments, "--config", CONFIG)
        return self.exit_status(pid), self.read(_OUTPUT)

    def start_daemon(self, config=None, **rates):
        """Start the daemon, and wait until it has acted on these rates in Gbps."""
        if config is not None:
            self.configure(config)
        self.daemon = self.call(commands.start_nfvpermit, _LOG, "run", "--config", CONFIG)
        self._rates = {}
        self.wait_for(self.status, "the daemon to start")
        return self.report(**rates)

    def stop_daemon(self, how=signal.SIGTERM):
        pid, self.daemon, self._rates = self.daemon, None, {}
        self.call(commands.send_signal, pid, how)
        return self.exit_status(pid)

    def report(self, **rates):
        """Report these rates from now on. Returns the status once the daemon has acted on them."""
        self._rates.update(rates)
        return self.after_ticks()

    def status(self):
        """None if no daemon answers. Reports the rates again too, since they expire."""
        if self.daemon:
            assert not self.call(commands.exit_status, self.daemon), self.log_text()
        requests = [{"op": "report", "vnf": n, "rate_gbps": r} for n, r in self._rates.items()]
        answer = self.call(commands.ask, "batch", requests=[*requests, {"op": "status"}])
        return answer and answer["replies"][-1]["result"]

    def after_ticks(self, count=2):
        goal = self.status()["tick"] + count
        return self.wait_for(lambda: (s := self.status())["tick"] >= goal and s, f"tick {goal}")

    def after_survey(self):
        """The status once the daemon has looked for others' changes, as it does each second."""
        return self.after_ticks(6)

    def exit_status(self, pid):
        return self.wait_for(lambda: self.call(commands.exit_status, pid), f"{pid} to exit")[0]

    def log_text(self):
        return self.read(_LOG)

    def log(self):
        """The records of the latest daemon's log."""
        return [json.loads(line) for line in self.log_text().split("\n")[:-1] if line[:1] == "{"]

    def wait_for(self, condition, what):
        """The first true result. It asks seldom, since each question slows the guest."""
        deadline = time.monotonic() + PATIENCE_S / 2
        while not (result := condition()):
            assert time.monotonic() < deadline, f"still waiting for {what}\n{self.log_text()}"
            time.sleep(0.15)
        return result

    def until(self, condition, what):
        """As `wait_for`, while the daemon goes on hearing its VNFs' rates."""
        return self.wait_for(lambda: self.status() and condition(), what)

    def clean_up(self):
        self.daemon = None
        self.call(commands.end_all)
        self.call(files.set_online, list(range(CPUS)))
        if not self.machine.systemd:
            self.call(files.remove_cgroups)


def _absolute(path):
    return str(PurePosixPath(files.RESCTRL, path))
