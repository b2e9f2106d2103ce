import sys
from pathlib import Path

import pytest

from nfvpermit.host.host_files import save_host
from nfvpermit_drivers.mock import synthetic_host
from nfvpermit_drivers.pqos.installation import version_problem
from tests.support.pqos_rig import pqos_rig

GRANT_THEN_LIFT = """
from nfvpermit_drivers.pqos import open_pqos
from nfvpermit_drivers.rdt import Setting

backend = open_pqos({}, lambda classes: None)
backend.create("fw")
backend.write("fw", {0: Setting(0x3, 1000), 1: Setting(0x6, 1000)})
backend.write("fw", {1: Setting(bandwidth=backend.capabilities.bandwidth.unthrottled)})
"""


@pytest.mark.parametrize("cases", ["test_contract.py", "pqos_cases.py"])
def test_on_real_libpqos(tmp_path, cases):
    options = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'inner'}"]
    with pqos_rig(tmp_path / "host") as rig:
        inner = rig.run(sys.executable, "-m", "pytest", *options, Path(__file__).with_name(cases))
    assert inner.returncode == 0, inner.stdout + inner.stderr
    assert "skipped" not in inner.stdout


def test_cdp_and_limits_in_mib_s(tmp_path):
    save_host(synthetic_host(cdp=True, bandwidth="MiB/s"), tmp_path / "host.json")
    with pqos_rig(tmp_path / "host", tmp_path / "host.json") as rig:
        assert rig.run(sys.executable, "-c", GRANT_THEN_LIFT).stderr == ""
        lines = (rig.root / "sys/fs/resctrl/COS7/schemata").read_text().split()
    assert lines == ["MB:0=1000;1=4294967295", "L3DATA:0=003;1=006", "L3CODE:0=003;1=006"]


@pytest.mark.parametrize(
    ("version", "advice"),
    [(None, "install the intel-cmt-cat"), ((4, 2, 0), "4.3 to 6.x"), ((7, 0, 0), "4.3 to 6.x")],
)
def test_a_library_with_other_structs_is_refused(version, advice):
    assert advice in version_problem(version)


@pytest.mark.parametrize("version", [(4,), (4, 3, 0), (4, 6, 1), (5, 0, 0), (6, 0, 1)])
def test_every_library_from_4_3_to_6_is_accepted(version):
    assert version_problem(version) is None
