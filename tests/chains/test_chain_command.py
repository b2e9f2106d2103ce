import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import REPO

STORED = Path(__file__).parent / "stored/chain-v1.toml"
SCALE = REPO / "configs/chain-scale.toml"
OTHER_WAY = '[[chain]]\nname = "back"\npath = ["logger", "parser"]\nrate_mbyte_s = 1\n[[chain]]'


def edited(tmp_path, *changes):
    text = STORED.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "chain.toml").write_text(text)
    return tmp_path / "chain.toml"


def test_the_json_of_a_stored_file(cli):
    assert cli("chain", "place", STORED, "--json").json == {
        "feasible": True,
        "delayed_bytes": 200_000,
        "placement": {"parser": 0, "logger": 1},
        "shares": pytest.approx({"parser": 0.84048, "logger": 0.26}),
        "cores_used": 2,
        "crossings": [{"from": "parser", "to": "logger", "rate_mbyte_s": 200}],
        "bound_bytes": 200_000,
        "gap_percent": 0,
        "proven": True,
        "reason": "",
    }


def test_infeasible_exits_with_1_and_still_prints_json(cli):
    status, out, err = cli("chain", "place", STORED, "--cores", 1, "--json")
    assert (status, json.loads(out)["feasible"], json.loads(out)["placement"]) == (1, False, {})
    assert "0.1 more than the 1 core given" in err
    assert "2 cores would fit" in err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"logger"]', '"loger"]', "path[1]: unknown element 'loger'; did you mean 'logger'?"),
        ('"logger"]', '"logger", "parser"]', "chain[0].path: makes a cycle"),
        ('"logger"]', '"parser"]', "makes a cycle, 'parser' -> 'parser'"),
        ("[[chain]]", OTHER_WAY, "chain[1].path: makes a cycle"),
        ("[[chain]]", OTHER_WAY.replace("back", "web"), "'web' also names chain[0]"),
        ("= 200", "= -5", "chain[0].rate_mbyte_s: -5 must be 0 or more"),
        ("= 200", "= inf", "must be a finite number"),
        ("0.0013", "-1", "elements.logger.per_mbyte_s: -1 must be 0 or more"),
        ("cores = 2", "cores = 0", "cores: 0 must be 1 or more"),
        ("cores = 2", "cores = 3\ncores_per_group = 2", "does not divide the 3 cores"),
        ("cores = 2", "cores = 2\nversion = 2", "upgrade nfvpermit"),
        ("hop_delay_ms", "hop_delay", "did you mean 'hop_delay_ms'?"),
        ("[elements]", '[elements]\n"parser#1" = { per_mbyte_s = 0 }', "kept for a replica"),
    ],
)
def test_a_mistake_is_an_input_error(cli, tmp_path, old, new, message):
    status, out, err = cli("chain", "place", edited(tmp_path, (old, new)), "--json")
    assert (status, out) == (2, "")
    assert message in err


def test_all_mistakes_at_once_and_no_false_ones(cli, tmp_path):
    file = edited(tmp_path, ("0.0042", '"x"'), ("= 200", "= -5"), ('"logger"]', '"nat"]'))
    assert len(cli("chain", "place", file).err.splitlines()) == 3


def test_for_a_person(cli):
    out = cli("chain", "place", REPO / "configs/chain.toml", "--time-limit", 600).out
    assert "190,000 delayed bytes on 3 cores, the fewest possible." in out
    assert "Greedy gives 290,000." in out


def test_what_the_solver_prints_stays_out_of_the_json():
    script = """
import ctypes, sys
from nfvpermit.cli.chain import command as chain
from nfvpermit.cli import app
real = chain.place_chains
def noisy(*arguments, **options):
    ctypes.CDLL(None).printf(b"HighsMipSolverData says hello\\n")
    return real(*arguments, **options)
chain.place_chains = noisy
app.main(sys.argv[1:])
"""
    arguments = ["chain", "place", STORED, "--json", "--method", "greedy"]
    run = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, check=True
    )
    assert json.loads(run.stdout)["feasible"]


def test_scale_shows_both_ways_and_draws_them(cli, tmp_path):
    plot = tmp_path / "scale.svg"
    result = cli("chain", "scale", SCALE, "--rate", "inspect=76.8", "--json", "--plot", plot).json
    assert [step["action"] for step in result["steps"]] == ["push-aside"]
    assert (result["cores_used"], result["traditional"]["cores_used"]) == (2, 3)
    assert plot.read_text().count("<!-- analyzer -->") == 3
    assert "Push logger aside to core 0" in cli("chain", "scale", SCALE, "--rate=inspect=76.8").out
    assert "nothing moves" in cli("chain", "scale", SCALE).out


@pytest.mark.parametrize("rate", ["80", "inspect=fast", "inspect=nan", "other=1"])
def test_a_bad_rate(cli, rate):
    assert cli("chain", "scale", SCALE, "--rate", rate).status == 2
