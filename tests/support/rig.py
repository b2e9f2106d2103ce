"""The daemon's real control step on an in-memory mock, one tick at a time."""

import asyncio
import inspect
import json
import re
from contextlib import closing
from itertools import combinations
from pathlib import Path

import msgspec

from nfvpermit.daemon.api.handlers import operations
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.learning.step import Learning
from nfvpermit.daemon.report.announcer import Announcer
from nfvpermit.daemon.tick import Controller
from nfvpermit.host.cache.enforcer import CacheEnforcer
from nfvpermit.host.cache.state import open_cache_undo
from nfvpermit.host.host_files import load_host
from nfvpermit.host.site import Site
from nfvpermit_drivers.mock import MockHost, open_mock
from tests.support.daemon import unsteadied


def vnf(name, profile="firewall", **keys):
    """A `[[vnf]]` section whose rate is pushed."""
    lines = [
        f"{k} = {json.dumps(v)}"
        for k, v in {"name": name, "profile": profile, **keys}.items()
        if v is not None
    ]
    return "\n".join(["[[vnf]]", *lines, "ingress = { push = true }\n"])


def parse_schemata(text):
    """By line and domain. Written apart from the driver's parser, which it helps to judge."""
    return {
        name: {
            int(domain): int(value, 10 if name.endswith(("MB", "MBA")) else 16)
            for domain, value in re.findall(r"(\d+)= *([0-9a-f]+)", values)
        }
        for name, values in re.findall(r"(\w+):(.*)", text)
    }


def snapshot(host):
    """Every group's values and CPUs."""
    groups = [name for name in host.listdir() if name != "info" and _is_group(host, name)]
    return {
        group: (parse_schemata(host.read(f"{group}/schemata")), host.read(f"{group}/cpus_list"))
        for group in ["", *groups]
    }


def _is_group(host, name):
    return "schemata" in (host.find(name).children or ())


def assert_isolated(host, floors, serves=lambda group, domain: True):
    """Among groups with members, masks overlap only where both share best effort's floor.

    `floors` has a way that best effort always keeps, for each domain that holds a VNF.
    Where VNFs change groups, `serves` tells whether a group has members that run in a domain.
    """
    in_use = {
        group: lines
        for group, (lines, cpus) in snapshot(host).items()
        if group == ""
        or (group.startswith("nfvpermit-") and (cpus.strip() or host.read(f"{group}/tasks")))
    }
    for line in (line for line in in_use[""] if line.startswith("L3")):
        for domain, floor in floors.items():
            masks = {group: lines[line][domain] for group, lines in in_use.items()}
            masks = {g: mask for g, mask in masks.items() if not g or serves(g, domain)}
            assert all("0" not in f"{mask:b}".strip("0") and mask for mask in masks.values()), masks
            assert masks[""] & floor == floor, masks
            for first, second in combinations(masks.values(), 2):
                assert not first & second or first & second & floor == floor, masks


class Rig:
    """`host` is the mock, and `writes` what it has accepted."""

    def __init__(self, folder, config, host="xeon-11way"):
        self.folder = Path(folder)
        self.host = MockHost(load_host(str(host)) if isinstance(host, str | Path) else host)
        self.writes = []
        self.events = []
        self.expects_a_bug = False
        self.after_write = lambda: None
        self.host.after_change = self._record
        self.found = snapshot(self.host)
        self.controller = None
        self._first_config = config

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self.start(self._first_config)
        return self

    def __exit__(self, *_):
        with closing(self._loop):
            self.kill()

    def start(self, config=None):
        """Start, or start again after `kill`."""
        loaded = self._load(config)
        backend = open_mock(self.host)
        undo = open_cache_undo(self.folder, Path("/"), "resctrl")
        self.enforcer = CacheEnforcer(backend, undo, loaded.settings.pool)
        announcer = Announcer(self.events.append)
        self.controller = Controller(loaded, Site(), self.enforcer, self.folder, announcer)
        self.controller.learning = Learning(
            self.folder, None
        )  # this machine's cache is not the mock's
        self.controller.configure(loaded)

    def reload(self, config):
        self.controller.configure(self._load(config))

    def kill(self):
        """End with nothing restored."""
        if self.controller:
            self.controller.close(restore=False)
        self.controller = None

    def stop(self):
        self.controller.close(restore=True)
        self.controller = None

    def tick(self, **rates):
        """Run a tick at these rates, or (rate, loss); give each VNF's status by name."""
        for name, rate in rates.items():
            gbps, loss = rate if isinstance(rate, tuple) else (rate, None)
            self.controller.ingress.report(name, gbps, loss_ratio=loss)
        self.status = self._loop.run_until_complete(self.controller.tick(float("inf")))
        # The daemon outlives an exception, which may be an assertion in `after_write`.
        failures = [warning for warning in self.status.warnings if "the tick failed" in warning]
        assert self.expects_a_bug or not failures, failures
        return {vnf.name: vnf for vnf in self.status.vnfs}

    def call(self, op, **fields):
        """The result of an API operation, without the socket."""

        async def latest_status():
            return self.status

        operation = operations(self.controller, latest_status, None)[op]
        result = operation.handler(msgspec.convert(fields, operation.request))
        return self._loop.run_until_complete(result) if inspect.isawaitable(result) else result

    def tasks(self, name):
        """The threads in a VNF's group."""
        return set(map(int, self.host.read(f"nfvpermit-{name}/tasks").split()))

    def schemata(self, name=None):
        """A VNF's values, or the default group's."""
        return parse_schemata(self.host.read(f"nfvpermit-{name}/schemata" if name else "schemata"))

    def held(self, name=None, domain=0):
        """(ways, MB value) as the host has them."""
        lines = self.schemata(name)
        return lines["L3"][domain].bit_count(), lines["MB"][domain]

    def groups(self):
        return sorted(group for group in snapshot(self.host) if group)

    def _load(self, config):
        path = self.folder / "nfvpermit.toml"
        if config is not None:
            path.write_text(unsteadied(config))
        return load_config(path)

    def _record(self, *change):
        self.writes.append(change)
        self.after_write()
