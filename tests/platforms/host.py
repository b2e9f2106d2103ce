"""The real daemon and the FUSE mock inside a sandbox, and the story that every platform plays."""

import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from nfvpermit import HostError
from nfvpermit.client import Client
from tests.support.fuse import need_fuse
from tests.support.rig import parse_schemata

# One way serves an idle VNF. A stream, even at a tenth of its speed, needs four.
TABLE = "profile,rate_gbps,llc_ways,mba_percent\nnf,0.001,1,10\nnf,1,4,30\n"
IDLE_WAYS, BUSY_WAYS = 1, 4
FRAMES_A_SECOND = 2000
# The tests end a workload's grace by a reload, so that a slow restart cannot outlast it.
SETTINGS = """
interval = 0.25
profiles = "{folder}/table.csv"
gone_after = {gone_after}
[policy_options]
release_after = 1
headroom = 0
"""
CONFIG = "/etc/nfvpermit/nfvpermit.toml"
API_SOCKET = "/run/nfvpermit/api.sock"


class Host:
    """A mock Xeon at `root`, and a daemon that has the default config and socket."""

    def __init__(self, sandbox, mock="xeon-11way"):
        need_fuse()
        self.sandbox, self.root, self.daemon = sandbox, sandbox.folder / "root", None
        (sandbox.folder / "table.csv").write_text(TABLE)
        served = sandbox.start(*sandbox.nfvpermit("mock", self.root, "--host", mock))
        served.wait_until(lambda: "Mock ready" in served.log.read_text(), "the mock")
        self._resctrl = sandbox.outside(self.root / "sys/fs/resctrl")

    def configure(self, platform, gone_after=600):
        self.platform = platform
        settings = SETTINGS.format(folder=self.sandbox.folder, gone_after=gone_after)
        self.sandbox.outside(CONFIG).write_text(
            f'{settings}[[discover]]\nplatform = "{platform}"\n'
        )

    def start(self):
        self.daemon = self.sandbox.start(*self.sandbox.nfvpermit("run", "--root", self.root))
        return self.daemon.wait_until(self.status, "the first tick")

    def command(self, *arguments, **options):
        return self.sandbox.run(*self.sandbox.nfvpermit(*arguments), **options)

    def status(self):
        endpoint = f"ipc://{self.sandbox.outside(API_SOCKET)}"
        with suppress(HostError), Client(endpoint, timeout=2) as client:
            return client.status()

    def vnf(self, name):
        vnfs = self.daemon.wait_until(self.status, "a status")["vnfs"]
        return next((vnf for vnf in vnfs if vnf["name"] == name), {})

    def wait_until(self, condition, what):
        try:
            return self.daemon.wait_until(condition, what)
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.status()}") from None

    def wait_for_warning(self, text):
        def warnings():
            return [w for w in (self.status() or {}).get("warnings", ()) if text in w]

        return self.wait_until(warnings, f"a warning of {text!r}")[0]

    def groups(self):
        return {
            group.name.removeprefix("nfvpermit-") for group in self._resctrl.glob("nfvpermit-*")
        }

    def threads(self, name):
        """What the mock kernel has in the VNF's group."""
        with suppress(OSError):
            return set(map(int, (self._resctrl / f"nfvpermit-{name}/tasks").read_text().split()))

    def ways(self, name):
        with suppress(OSError):
            schemata = (self._resctrl / f"nfvpermit-{name}/schemata").read_text()
            return parse_schemata(schemata)["L3"][0].bit_count()

    def expect_threads(self, name, threads):
        self.wait_until(lambda: self.threads(name) == set(threads), f"{threads} in {name}'s group")

    def expect_traffic_to_move_schemata(self, name, interface):
        self.wait_until(lambda: self.ways(name) == IDLE_WAYS, f"{name} to be idle")
        with self.traffic(interface):
            self.wait_until(lambda: (self.ways(name) or 0) >= BUSY_WAYS, f"{name} to get more ways")

    def expect_group_to_go(self, name):
        self.configure(self.platform, gone_after=0.5)
        self.command("reload")
        self.wait_until(
            lambda: name not in self.groups() and not self.vnf(name), f"{name}'s group to go"
        )

    @contextmanager
    def traffic(self, interface):
        """Frames into an interface of the sandbox."""
        script = Path(__file__).with_name("send_frames.py")
        sender = self.sandbox.start(sys.executable, script, interface, FRAMES_A_SECOND)
        try:
            yield
        finally:
            sender.stop()

    def veth_of(self, pid):
        """The sandbox's end of a container's eth0."""
        link = self.sandbox.run(
            "nsenter", f"--net=/proc/{pid}/ns/net", "ip", "-o", "link", "show", "eth0"
        )
        index = link.split("@if")[1].partition(":")[0]
        links = (line.split(": ") for line in self.sandbox.run("ip", "-o", "link").splitlines())
        return next(words[1].partition("@")[0] for words in links if words[0] == index)
