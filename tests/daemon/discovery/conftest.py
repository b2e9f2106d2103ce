import subprocess
from contextlib import ExitStack

import pytest

from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.discovery.watcher import Watcher
from nfvpermit_drivers.platforms import containers
from tests.support.platforms import FAKES


class Processes:
    """Real processes for the fakes to name."""

    def __init__(self):
        self._by_pid = {}

    def start(self, *command):
        process = subprocess.Popen(command or ["sleep", "600"])
        self._by_pid[process.pid] = process
        return process.pid

    def end(self, *pids):
        for pid in pids or list(self._by_pid):
            self._by_pid[pid].kill()
            self._by_pid.pop(pid).wait()


@pytest.fixture
def processes():
    yield (started := Processes())
    started.end()


@pytest.fixture(params=FAKES, ids=lambda kind: kind.platform)
def fake(request, socket_folder):
    with request.param(socket_folder / "platform") as started:
        yield started


@pytest.fixture
def interfaces(monkeypatch):
    """What each container has, as if it had a network namespace of its own, which needs root."""
    names = ["eth0"]
    monkeypatch.setattr(containers, "shares_our_network", lambda pid: False)
    monkeypatch.setattr(containers, "interfaces_of", lambda pid: names)
    return names


class Watching:
    """A watcher on a clock that the test moves."""

    def __init__(self, folder, text):
        self.now, self._path = 0.0, folder / "c.toml"
        self._path.write_text(text)
        config = load_config(self._path)
        self.watcher = Watcher(config.settings.discover[0], config, folder, clock=lambda: self.now)

    async def poll(self, after_s=0):
        self.now += after_s
        await self.watcher.poll()
        return self.watcher.roster

    def reload(self, text):
        self._path.write_text(text)
        config = load_config(self._path)
        self.watcher.configure(config.settings.discover[0], config)
        return self.watcher.roster


@pytest.fixture
async def watch(tmp_path, interfaces):
    """Makes a `Watching` from a config's text. `tmp_path` stands in for the root of /sys."""
    with ExitStack() as stack:

        def make(text):
            stack.callback((made := Watching(tmp_path, text)).watcher.close)
            return made

        yield make
