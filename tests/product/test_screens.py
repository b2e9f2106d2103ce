"""How things look on a small terminal."""

import io

from rich.console import Console

from nfvpermit.cli import _output
from nfvpermit.cli.status.view import status_view
from tests.support.rig import Rig, vnf


def test_a_table_that_is_a_little_too_wide_breaks_no_word(monkeypatch):
    screen = Console(file=io.StringIO(), width=32)
    monkeypatch.setattr(_output, "console", lambda: screen)
    row = ["peak-scaled", "50.18 ms", "overloaded"]
    _output.show(_output.table(["Scenario", ">Mean", "State"], [row]))
    assert screen.file.getvalue().splitlines()[-1] == " ".join(row)


def test_the_brief_view_fits_80_by_24_with_its_warning(tmp_path):
    names = ["core-router-frankfurt", *"abcdefg"]
    with Rig(tmp_path, "".join(vnf(name, cpus=cpu) for cpu, name in enumerate(names))) as rig:
        rig.tick(**dict.fromkeys(names, 1))
    screen = Console(file=io.StringIO(), width=80)
    screen.print(status_view(rig.status, brief=True))
    lines = screen.file.getvalue().splitlines()
    assert len(lines) <= 24
    assert lines[2].startswith("warning: 8 VNFs")
    assert [line.split()[1] for line in lines[-8:]] == names
