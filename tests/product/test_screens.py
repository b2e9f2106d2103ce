"""How things look on a small terminal."""

import io
import re

import pytest
from rich.console import Console

from nfvpermit.allocation import POLICIES
from nfvpermit.cli import _output
from nfvpermit.cli.status.view import StatusView
from nfvpermit.cli.status.vnf_table import percent
from tests.support.rig import Rig, vnf


def test_a_table_that_is_a_little_too_wide_breaks_no_word(monkeypatch):
    screen = Console(file=io.StringIO(), width=32)
    monkeypatch.setattr(_output, "console", lambda: screen)
    row = ["peak-scaled", "50.18 ms", "overloaded"]
    _output.show(_output.table(["Scenario", ">Mean", "State"], [row]))
    assert screen.file.getvalue().splitlines()[-1] == " ".join(row)


@pytest.fixture(scope="module")
def seven(tmp_path_factory):
    """Seven VNFs on two sockets. The last one learns, and loses packets."""
    names = ["core-router-frankfurt", *"abcde"]
    sections = [vnf(name, cpus=7 * number) for number, name in enumerate(names)]
    config = "".join([*sections, vnf("new", None, cpus=1)])
    with Rig(tmp_path_factory.mktemp("seven"), config, "xeon-15way") as rig:
        for _ in range(6):
            rig.tick(**dict.fromkeys(names, 1), new=(5, 0.12))
    return rig.status


def lines_of(status, width=80, height=None):
    screen = Console(file=io.StringIO(), width=width)
    screen.print(StatusView(status, height=height))
    return screen.file.getvalue().splitlines()


def test_seven_vnfs_fit_80_by_24_with_the_warning_and_the_whole_reason_of_a_miss(seven):
    lines = lines_of(seven, height=23)
    text = " ".join(" ".join(lines).split())
    assert len(lines) <= 23
    assert "SLA met for 6 of 7" in lines[0]
    assert text.count("L3 domain") == 2
    assert seven.warnings[0] in text
    assert all(f" {vnf.name} " in text for vnf in seven.vnfs)
    assert "new 5.00 12% missed" in text
    assert seven.vnfs[-1].reason in text


@pytest.mark.parametrize("width", [40, 80, 130, 200])
@pytest.mark.parametrize("height", [9, 12, 17, 23, 40])
def test_any_screen_shows_the_vnf_that_is_in_trouble(seven, width, height):
    lines = lines_of(seven, width, height)
    assert len(lines) <= height
    assert any(" G  new" in line for line in lines)


@pytest.mark.parametrize("width", [80, 130])
def test_without_a_height_nothing_is_cut(seven, width):
    text = " ".join(" ".join(lines_of(seven, width)).split())
    assert all(vnf.reason in text for vnf in seven.vnfs)


def test_a_small_loss_never_reads_as_none():
    shown = [percent(ratio) for ratio in (None, 0, 1e-7, 0.0012, 0.0456, 0.16, 1)]
    assert shown == ["?", "0%", "<.01%", "0.12%", "4.6%", "16%", "100%"]


def test_in_the_demo_a_vnf_with_no_table_drops_packets_grows_and_settles(cli):
    out = cli("demo", "--interval", "0.002").out
    rows = re.findall(r" C  new-vnf +\S+ +(\S+)% +(\w+) +(\d+) ", out[: out.index("Everyone")])
    assert any(float(loss) > 1 and sla == "missed" for loss, sla, _ in rows)
    assert rows[-1][:2] == ("0", "met")
    assert int(rows[-1][2]) > int(rows[0][2])
    assert "Lacks" in out
    assert re.fullmatch(r"In 24 ticks, SLAs were met [5-9]\d% .* were lost.", out.splitlines()[-1])


@pytest.mark.parametrize("policy", POLICIES)
def test_the_demo_runs_under_every_policy(cli, policy):
    result = cli("demo", "--interval", "0.002", "--policy", policy)
    assert result.status == 0
    assert "failed" not in result.out + result.err
