"""A real daemon process, for tests and benchmarks."""

import json
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from nfvpermit import HostError
from nfvpermit.client import Client
from tests.support.waiting import wait_for

# At the top of a config, this keeps the daemon's default hold and headroom.
STEADY = "policy_options = {}\n"


def unsteadied(config):
    """Grants follow the rate exactly, so that a test can name them, unless it sets the options."""
    exact = "policy_options = { release_after = 0, headroom = 0 }\n"
    return config if "policy_options" in config else exact + config


class DaemonProcess:
    """`client` talks to it; `config` is its file, `folder` holds that, and `process` is it."""

    def __init__(self, folder, socket_folder):
        self.folder = Path(folder)
        self.config = self.folder / "nfvpermit.toml"
        self.endpoint = f"ipc://{socket_folder}/api.sock"
        self.events_endpoint = f"ipc://{socket_folder}/api.events"
        self.client = Client(self.endpoint, timeout=20)
        self.process = None
        self._log = self.folder / "daemon.log"

    def write_config(self, text):
        """Save a config, with this daemon's endpoint and a state folder of its own."""
        endpoint = f'endpoint = "{self.endpoint}"\n'
        if "[api]\n" in text:
            text = text.replace("[api]\n", f"[api]\n{endpoint}")
        else:
            text = f"{text}\n[api]\n{endpoint}"
        text = unsteadied(text)
        self.config.write_text(text if "state_dir" in text else f'state_dir = "state"\n{text}')

    def start(self, *options, prefix=(), env=None):
        """Start it, after the command `prefix` if there is one, and wait for its first tick."""
        command = [sys.executable, "-m", "nfvpermit", "run", "--config", self.config, *options]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*map(str, prefix), *map(str, command)], stderr=log, stdout=log, env=env
            )
        wait_for(self._answers, "the daemon's first tick", timeout=60)

    def status(self):
        return self.client.status()

    def vnf(self, name):
        return next(vnf for vnf in self.status()["vnfs"] if vnf["name"] == name)

    def after_ticks(self, count=2):
        """The status once so many more ticks have ended."""
        goal = self.status()["tick"] + count
        return wait_for(lambda: (s := self.status())["tick"] >= goal and s, f"tick {goal}")

    def log(self):
        """The log's records so far."""
        lines = self._log.read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line[-1] == "\n"]

    def stop(self, how=signal.SIGTERM):
        """End it, and return its exit status."""
        if self.process.poll() is None:
            self.process.send_signal(how)
        try:
            return self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
            raise

    def _answers(self):
        if self.process.poll() is not None:
            raise AssertionError(f"exit status {self.process.returncode}: {self._log.read_text()}")
        try:
            with Client(self.endpoint, timeout=1) as client:
                return client.status()
        except HostError:
            return None


@contextmanager
def running_daemon(folder, config, *options, prefix=(), env=None):
    """A daemon with the TOML text `config` and these options of `run`, stopped afterwards.

    with running_daemon(tmp_path, text, "--dry-run", "--host", "xeon-11way") as daemon:
    """
    # A socket's path is limited to 107 bytes, which a test's own folder can pass.
    with tempfile.TemporaryDirectory(prefix="nfvpermit-") as socket_folder:
        daemon = DaemonProcess(folder, socket_folder)
        daemon.write_config(config)
        try:
            daemon.start(*options, prefix=prefix, env=env)
            yield daemon
        finally:
            daemon.client.close()
            if daemon.process:
                daemon.stop()
