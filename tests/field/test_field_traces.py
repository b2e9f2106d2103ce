"""Traffic traces, profile tables and training data."""

from pathlib import Path

import pytest

from nfvpermit.allocation import Profile, load_profiles, load_trace
from nfvpermit.prediction._measurements import read_memory_runs

HERE = Path(__file__).parent
SERIES = [0.85, 3.2, 4.5, 6.4, 7.5, 2.0]
GRANTS = [[2, 10], [2, 20], [2, 20], [4, 40], [5, 50], [2, 10]]


@pytest.fixture
def replay(cli):
    def run(file, column, *options):
        choices = ("--vnf", f"{column}=firewall", "--policy", "nfvpermit", "--foresight")
        return cli("replay", HERE / file, *choices, *options)

    return run


def grants_of(outcome):
    score = outcome.json["policies"]["nfvpermit"]
    assert score["ansv"] == 1
    return [row[0] for row in score["grants"]]


@pytest.mark.parametrize(
    ("file", "column", "options"),
    [
        ("reference.csv", "fw", {}),
        ("sadf-long.csv", "p1", {"value": "rxkB/s"}),
        ("sadf-long.csv", "p1", {"value": "rxkB/s", "unit": "kB/s"}),
        ("snmp-counter.csv", "ifHCInOctets", {}),
        ("snmp-counter.csv", "ifHCInOctets", {"totals": True, "unit": "B"}),
        ("cacti-bits.csv", "Inbound", {}),
        ("cacti-bits.csv", "Inbound", {"unit": "bit/s"}),
        ("grafana-units.csv", "fw", {}),
        ("prometheus-range.json", "p1", {}),
    ],
)
def test_each_export_holds_the_series(replay, file, column, options):
    assert load_trace(HERE / file, [column], **options) == {column: pytest.approx(SERIES)}
    words = [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]
    assert grants_of(replay(file, column, *words, "--json")) == GRANTS


@pytest.mark.parametrize("scale", [(), ("--scale", "max")])
def test_interleaved_interfaces_are_refused_by_name(replay, scale):
    outcome = replay("sadf-long.csv", "rxkB/s", *scale)
    assert outcome.status == 2
    assert "'lo', 'p1', 'mgmt0'" in outcome.err
    assert "--value rxkB/s" in outcome.err


def test_what_was_read_is_said(replay):
    out = replay("sadf-long.csv", "p1", "--value", "rxkB/s").out
    assert "Read rxkB/s of p1 in KiB/s: 6 rows, 60 s apart, over 5 min." in out
    assert replay("snmp-counter.csv", "ifHCInOctets", "--json").json["trace"] == {
        "rows": 6,
        "step_s": 60,
        "span_s": 300,
        "series": {
            "ifHCInOctets": {
                "title": "ifHCInOctets",
                "unit": "Octets",
                "totals": True,
                "unknown_rows": 0,
            }
        },
    }


def test_a_quiet_column_stays_quiet_and_scaling_it_is_warned_of(replay):
    assert grants_of(replay("cacti-bits.csv", "Outbound", "--json")) == [[2, 10]] * 6
    assert "replaces the real rates" in replay("cacti-bits.csv", "Outbound", "--scale", "p95").err


def test_gaps_hold_the_grant_and_are_counted(replay):
    outcome = replay("gaps.csv", "fw", "--json")
    assert grants_of(outcome) == [GRANTS[row] for row in (0, 1, 1, 2, 2, 3, 4, 5, 5)]
    assert "'fw' is unknown in 3 of 9 rows" in outcome.err


@pytest.mark.parametrize("unit", [(), ("--unit", "B/s")])
def test_rrdtool_fetch_ends_with_an_unknown_row(replay, unit):
    outcome = replay("rrdtool-fetch.txt", "INOCTETS", *unit, "--json")
    assert grants_of(outcome) == [*GRANTS, GRANTS[-1]]
    assert "unknown in 1 of 7 rows" in outcome.err


def test_newest_first_is_sorted_with_a_note(replay):
    assert load_trace(HERE / "trace-newest-first.csv", ["fw"]) == {"fw": [1.9, 4.5, 6.5, 7.5]}
    assert "sorted by time" in replay("trace-newest-first.csv", "fw").err


def test_excels_code_page():
    assert load_trace(HERE / "trace-cp1252.csv", ["fw"]) == {"fw": [1.89, 4.14, 6.63, 7.15, 2.5]}


@pytest.mark.parametrize("kind", ["mba-percent-sign", "percent-cells", "mbps"])
def test_profile_tables(kind):
    nat = Profile.from_rows("nat", [(3, (1, 10)), (6, (3, 30))])
    assert load_profiles(HERE / f"table-{kind}.csv") == {"nat": nat}


def test_the_other_numbers_settle_thousands_separators():
    runs = read_memory_runs(HERE / "train-thousands-commas.csv")
    assert runs == read_memory_runs(HERE / "train-thousands-points.csv")
    assert [runs[1].values[key] for key in ("flows", "irt", "wss")] == [27111, 2362700000, 7.5498]
    assert (runs[0].values["packet_size"], runs[0].throughput_kpps) == (1500, 714.21)


def test_a_missing_column_is_named_as_missing(cli, tmp_path):
    pytest.importorskip("sklearn")
    options = ("--name", "n", "--pattern", "pipeline", "--out", tmp_path / "model.json")
    outcome = cli("model", "train", "--memory", HERE / "train-missing-column.csv", *options)
    assert outcome.status == 2
    assert outcome.err.endswith("the column throughput_kpps is missing; add it\n")
