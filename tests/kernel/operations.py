"""Random operations on resctrl: most of them plausible, some odd, and some illegal."""

import random

from tests.kernel.inside.recording import THRESHOLD, attempt, groups
from tests.kernel.rig.machines import CPUS

_WEIGHTS = {
    "make_control_group": 10,
    "make_mon_group": 7,
    "remove": 6,
    "rename": 3,
    "schemata": 28,
    "mode": 14,
    "tasks": 11,
    "fork": 2,
    "cpus": 6,
    "cpus_list": 10,
    "other": 3,
}
# fmt: off
_ODD_BANDWIDTHS = ("", "x", "-1", "0x10", "+20", "020", " 30 ", "4294967295", "4294967296", "1.5")
_ODD_MASKS = ("", "0", "5", "f7", "0x3", "0X3", "+3", "-1", " 3 ", "g", "0003", "FF", "3 3",
              "100000003", "f" * 17)
_ODD_CPU_LISTS = ("", "\n", " \n", "2", "3-1\n", "x\n", "999\n", "99999999999\n", "0-7:1/2\n",
                  "all:2/4\n", "0-7:3/2\n", "all\n", "N\n", "0-N\n", "1 2\n", "1,,2\n", "1-\n",
                  "-1\n", "1\n2\n", "01\n", "+1\n")
_ODD_CPU_MASKS = ("", "\n", "3", "0\n", "0x3\n", "g\n", "fffff\n", "0,3\n", "1,0\n", "000000003\n",
                  " 3 \n", ",3\n", "3,\n", "1 2\n", "F\n")
_ODD_TASKS = ("", "\n", " \n", "0\n", "-1\n", "x\n", "4000000\n", "99999999999\n", "{a}", "{a},\n",
              ",{a}\n", "{a},{b}\n", "{a},4000000,{b}\n", "{a} {b}\n", "{a}\n{b}\n", "{a:#x}\n",
              "0{a:o}\n", " {a} \n", "+{a}\n")
_ODD_LINES = ("", "{name}", "{name}:", "{name}:0", "{name}:;", " {name} :{entries}", "L9:{entries}",
              "{name}:{entries};", "{name}:{entries};;", "{name}: {entries}")
_ODD_MODES = ("", "\n", "x\n", "exclusive", " exclusive\n", "shareable \n", "pseudo-locked\n")
_THRESHOLDS = ("", "0\n", "1000\n", "100000\n", "0x20000\n", "0400000\n", "999999999\n", "x\n")
# fmt: on


def random_operations(seed, count, mock, threads):
    """Operations as (method, *arguments). Each is applied to `mock`, so that the next can fit."""
    chooser = _Chooser(seed, mock, threads)
    operations, opening = [], chooser.opening()
    while len(operations) < count:
        verb, *arguments = operation = opening.pop(0) if opening else chooser.operation()
        attempt(getattr(mock, verb), *arguments)
        operations.append(operation)
    return operations


class _Chooser:
    def __init__(self, seed, mock, threads):
        self._random = random.Random(seed)
        self._mock = mock
        self._threads = threads
        self._lines = [
            line.partition(":")[0].strip() for line in mock.read("schemata").splitlines()
        ]
        caches = (name for name in self._lines if name.startswith("L"))
        self._ways = {c: int(mock.read(f"info/{c}/cbm_mask"), 16).bit_length() for c in caches}

    def opening(self):
        """Often shrink the default group, which leaves room for exclusive and locked regions."""
        top = {name: f"{7 << ways - 3:x}" for name, ways in self._ways.items()}
        shrink = ("write", "schemata", "".join(f"{n}:0={m};1={m}\n" for n, m in top.items()))
        lock = [("mkdir", "p"), ("write", "p/mode", "pseudo-locksetup\n")]
        return self._pick([], [shrink], [shrink, *lock])

    def operation(self):
        control, self._monitoring = groups(self._mock)
        self._control = self._pick(*control)
        self._any_group = self._pick(*control, *control, *self._monitoring)
        (kind,) = self._random.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
        return getattr(self, f"_{kind}")()

    def _make_control_group(self):
        if self._odd():
            nested = (f"{self._control}x/y", f"{self._any_group}sub", "mon_groups/mon_groups")
            return "mkdir", self._pick("info", "info/x", "mon_data/x", "a\nb", "a b", *nested)
        return "mkdir", f"g{self._random.randrange(20)}"

    def _make_mon_group(self):
        return "mkdir", f"{self._control}mon_groups/m{self._random.randrange(4)}"

    def _remove(self):
        group = self._any_group
        if self._odd() or not group:
            inside = (f"{self._control}mon_groups", f"{group}mon_data", f"{group}tasks")
            return "rmdir", self._pick("info", "info/L3_MON", "none", *inside)
        return "rmdir", group[:-1]

    def _rename(self):
        usual = self._monitoring and not self._odd(0.3)
        source = self._pick(*self._monitoring) if usual else self._control or "info/"
        folder = self._pick(*groups(self._mock)[0]) + "mon_groups"
        return "rename", source[:-1], self._pick(f"{folder}/r", f"{folder}/m0", "renamed")

    def _schemata(self):
        # A fault after the line that locks a region leaves Linux with a pointer to freed memory.
        is_locking = self._mock.read(f"{self._control}mode") == "pseudo-locksetup\n"
        lines = []
        for name in self._some(self._lines):
            ids = self._some(["0", "1"])
            if self._odd(0.06):
                ids.append(self._pick("0", "99", "", "x", " 1", "+1", "01", "-1", "4294967296"))
            entries = ";".join(f"{domain}={self._value(name)}" for domain in ids)
            form = self._pick(*_ODD_LINES) if self._odd(0.08) else "{name}:{entries}"
            lines.append(form.format(name=name, entries=entries))
        end = self._pick("", "\n\n", " \n", "\r\n") if self._odd(0.05) and not is_locking else "\n"
        return "write", f"{self._control}schemata", "\n".join(lines) + end

    def _value(self, name):
        if name not in self._ways:
            usual = (0, 1, 9, 10, 11, 25, 50, 91, 100, 101, 2048, 2049, 5000)
            return self._pick(*_ODD_BANDWIDTHS if self._odd() else usual)
        ways = self._ways[name]
        if self._odd():
            return self._pick(*_ODD_MASKS, f"{1 << ways:x}")
        length = self._pick(1, 1, 2, 2, 3, 4, ways)
        return f"{(1 << length) - 1 << self._random.randrange(ways - length + 1):x}"

    def _mode(self):
        usual = ("shareable\n", "exclusive\n", "exclusive\n", "pseudo-locksetup\n")
        return "write", f"{self._control}mode", self._pick(*_ODD_MODES if self._odd() else usual)

    def _tasks(self):
        form = self._pick(*_ODD_TASKS) if self._odd(0.3) else "{a}\n"
        text = form.format(a=self._pick(*self._threads), b=self._pick(*self._threads))
        return "write", f"{self._any_group}tasks", text

    def _fork(self):
        return ("fork",)

    def _cpus(self):
        usual = f"{sum(1 << cpu for cpu in self._few_cpus()):x}\n"
        text = self._pick(*_ODD_CPU_MASKS) if self._odd(0.25) else usual
        return "write", f"{self._any_group}cpus", text

    def _cpus_list(self):
        usual = ",".join(map(str, self._few_cpus())) + "\n"
        text = self._pick(*_ODD_CPU_LISTS) if self._odd(0.25) else usual
        return "write", f"{self._any_group}cpus_list", text

    def _other(self):
        if self._odd(0.5):
            return "write", THRESHOLD, self._pick(*_THRESHOLDS)
        return "write", *self._pick(
            (f"{self._control}size", "1\n"),
            ("info/last_cmd_status", "x\n"),
            (f"{self._control}schemata", "x" * 5000),
            (f"{self._control}cpus_list", "1," * 2500),
        )

    def _few_cpus(self):
        return self._random.sample(range(CPUS), self._pick(0, 1, 1, 2, 3, CPUS))

    def _some(self, choices):
        return self._random.sample(choices, self._random.randint(1, len(choices)))

    def _pick(self, *choices):
        return self._random.choice(choices)

    def _odd(self, chance=0.12):
        return self._random.random() < chance
