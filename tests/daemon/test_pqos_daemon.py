"""The whole daemon on real libpqos, which takes the FUSE mock for the host."""

import signal
import sys

from tests.support.daemon import running_daemon
from tests.support.pqos_rig import pqos_rig
from tests.support.rig import parse_schemata, vnf

CONFIG = 'backend = "pqos"\ninterval = 0.05\n' + vnf("fw", cpus="1")


def test_a_killed_daemon_finds_its_class_again_and_reset_frees_it(tmp_path):
    with pqos_rig(tmp_path / "root") as rig:
        resctrl = rig.root / "sys/fs/resctrl"

        def classes_with_cpus():
            return {
                folder.name: parse_schemata((folder / "schemata").read_text())
                for folder in resctrl.glob("COS*")
                if (folder / "cpus_list").read_text().strip()
            }

        def command(name):
            return rig.run(sys.executable, "-m", "nfvpermit", name, "--config", daemon.config)

        found = (resctrl / "schemata").read_text()
        with running_daemon(tmp_path, CONFIG, "--dry-run", prefix=rig.command()) as daemon:
            assert "Backend pqos: libpqos " in command("check").stdout
            assert not list(resctrl.glob("COS*"))  # neither of the two started libpqos
            daemon.stop()

            daemon.start(prefix=rig.command())
            daemon.client.report("fw", 8)
            assert daemon.after_ticks()["vnfs"][0]["guaranteed"]
            held = classes_with_cpus()
            assert [(lines["L3"][0], lines["MB"][0]) for lines in held.values()] == [(0x1F, 50)]

            daemon.stop(signal.SIGKILL)
            daemon.start(prefix=rig.command())
            assert daemon.after_ticks()["totals"]["writes"] == 0
            assert classes_with_cpus() == held

            daemon.stop(signal.SIGKILL)
            assert command("reset").returncode == 0
        assert (classes_with_cpus(), (resctrl / "schemata").read_text()) == ({}, found)
