import json
import math
import os
import random
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit.allocation import load_trace
from nfvpermit.allocation.internal import TraceOptions, read_trace, scaled

NAN = math.nan


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace"

    def save(content):
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return save


def same(found, expected):
    return found == pytest.approx(expected, nan_ok=True, abs=1e-9)


def matrix(*series):
    result = [{"metric": labels, "values": values} for labels, values in series]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}}


def iperf(start, end, rate, **more):
    return {"sum": {"start": start, "end": end, "bits_per_second": rate, **more}}


def sadf_sample(time, rate):
    ports = [{"iface": "lo", "rxkB": 0}, {"iface": "p1", "rxkB": rate}]
    return {"timestamp": {"date": "2031-03-04", "time": time}, "network": {"net-dev": ports}}


SADF = """# hostname;interval;timestamp;CPU;%user;%idle
vm;1;2031-03-04 10:00:01 UTC;-1;87,19;0,00
# hostname;interval;timestamp;IFACE;rxpck/s;rxkB/s
vm;1;2031-03-04 10:00:01 UTC;lo;0,00;0,00
vm;1;2031-03-04 10:00:01 UTC;p1;0,00;122070,3125
# hostname;interval;timestamp;IFACE;rxerr/s;txerr/s
vm;1;2031-03-04 10:00:01 UTC;p1;7,00;7,00
vm;-1;2031-03-04 10:00:02 UTC;LINUX-RESTART\t(2 CPU)
# hostname;interval;timestamp;IFACE;rxpck/s;rxkB/s
vm;1;2031-03-04 10:00:03 UTC;p1;0,00;244140,625
"""
SAR = """Linux 6.1.0 (vm) \t03/04/31 \t_x86_64_\t(2 CPU)

11:59:58 PM     IFACE   rxpck/s    rxkB/s
11:59:59 PM        lo      0.00      0.00
11:59:59 PM        p1      0.00 122070.3125

12:00:00 AM     IFACE   rxpck/s    rxkB/s
12:00:00 AM        p1      0.00 244140.625
Average:           p1      0.00 183105.47
"""
RX = {"value": "rxkB/s"}
# In each, p1 is 1 and then 2 Gbps.
EXPORTS = {
    "only the named column": ("time,p1,note,nat\n09:00,1,calm,x\n09:01,2,,3\n", {}),
    "unit in the heading": ("Time;p1 (Mbps)\n0;1.000,0\n1;2.000,0\n", {}),
    "row of units": ("time,p1\ns,MB/s\n0,125\n1,250\n", {}),
    "unit by option": ("p1\n125e6\n250e6\n", {"unit": "B/s"}),
    "the file's unit wins": ("p1_kbps\n1e6\n2e6\n", {"unit": "B/s"}),
    "units in cells": ('Time,p1\n0,"1,000 Mb/s"\n1,2.00 Gb/s\n', {}),
    "Grafana's short": ("Time,p1\n0,1000 Mil\n1,2 Bil\n", {"unit": "bps"}),
    "Grafana's query": ('Time,"rate(rx_bytes{dev=""p1""}[1m])"\n0,125e6\n1,250e6\n', {}),
    "Grafana's rows": ("sep=;\nSeries;Time;Value\np1;10:00;1\np1;10:01;2\np2;10:00;9\n", {}),
    "InfluxDB": (
        ",result,table,_time,_value,_field,interface\n,,0,2031-03-04T10:00:00Z,1e3,in_mbps,p1\n"
        ",,0,2031-03-04T10:00:10Z,2e3,in_mbps,p1\n,,1,2031-03-04T10:00:00Z,7,out_mbps,p1\n",
        {"value": "in_mbps"},
    ),
    "a poller": (
        "time,ifName,ifOperStatus,ifInOctets\n0,p1,up,0\n0,p2,up,5\n1,p1,testing,125000000\n"
        "1,p2,up,5\n3,p1,up,625000000\n",
        {},
    ),
    "a title with a date": ("Date,4 March,\np1,p2,p3\n1,0,0\n2,0,0\n", {}),
    "a row below the header with no time": ("time,p1\n,-\n9,2\n8,1\n", {}),
    "columns with look-alike names": ("p1,device,elapsed\n1,0.5,9\n2,0.7,3\n", {}),
    "joined files": ("time,p1\n0,1\ntime,p1\n1,2\n", {}),
    "a summary row": ("time,p1\n0,1\n1,2\nAverage,1.5\n", {}),
    "date and time apart": ("Date,Time,p1\n05.03.2031,00:00,2\n04.03.2031,23:59,1\n", {}),
    "joined runs": ("t,p1\n0,1\n0,2\n", {}),
    "sadf -d": (SADF, RX),
    "sar": (SAR, RX),
    "sadf -p": (
        "vm\t1\t1930384800\tp1\trxkB/s\t122070.3125\nvm\t1\t1930384800\tp1\ttxkB/s\t5.00\n"
        "vm\t1\t1930384801\tp1\trxkB/s\t244140.625\n",
        RX,
    ),
    "sadf -j": (
        {
            "sysstat": {
                "hosts": [
                    {
                        "nodename": "vm",
                        "statistics": [
                            sadf_sample("10:00:00", 122070.3125),
                            {},
                            sadf_sample("10:00:01", 244140.625),
                        ],
                    }
                ]
            }
        },
        RX,
    ),
    "rrdtool fetch": ("     p1\n\n1930384800: 1,25e+08\n1930385100: 2,5e+08\n", {"unit": "B/s"}),
    "rrdtool xport": (
        {
            "meta": {"start": 0, "step": 9, "legend": ["p1", "b"]},
            "data": [["0", 1, 5], ["9", 2, 5]],
        },
        {},
    ),
    "a Prometheus counter": (
        matrix(
            (
                {"__name__": "node_network_receive_bytes_total", "device": "p1"},
                [[0, "0"], [8, "1e9"], [16, "3e9"]],
            )
        ),
        {},
    ),
    "two Prometheus replies": (
        "\n".join(json.dumps(matrix(({"dev": "p1"}, [[t, str(t)]]))) for t in (1, 2)),
        {},
    ),
    "iperf3": (
        {
            "intervals": [
                iperf(0, 1, 5, omitted=True),
                iperf(0, 1, 1e9),
                iperf(1, 2, 2e9),
                iperf(2, 2.0004, 9e9),
            ]
        },
        {},
    ),
    "iperf3 --json-stream": (
        '{"event": "start"}\n'
        + "\n".join(json.dumps({"event": "interval", "data": iperf(0, 1, r)}) for r in (1e9, 2e9)),
        {},
    ),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_each_kind_of_export(saved, kind):
    content, options = EXPORTS[kind]
    assert same(load_trace(saved(content), ["p1"], **options)["p1"], [1, 2])


TWO_HOSTS = "time,host,iface,rx\n0,a,p1,1\n0,b,p1,2\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,p1\n0,-1\n", {}, "line 2, column 'p1': '-1' is out of range"),
        ("t,p1\n0,inf\n", {}, "'inf' is not a number"),
        ("t,p1\n0,1_0\n", {}, "'1_0' is not a number"),
        ("t,p1\n0,2,5\n", {}, "more cells than the header's 2"),
        ("t;p1\n0;1,250\n", {}, "could hold a decimal mark"),
        ("t;p1 (Mbps)\n0;850\n1;3.200\n", {}, "could hold a decimal mark"),
        ("t,p1\n0,\n", {}, "no known rate"),
        ("t,p1\n0,5\n1,5 Mb/s\n", {}, "which have no unit"),
        ("t,p1\n0,5 Mb/s\n1,5\n", {}, "'5' has no unit"),
        ("t,p1\n0,5 Mb/s\n1,5 kp/s\n", {}, "which are in Mb/s"),
        ("t,p1\n0,5 ms\n", {}, "not in a unit of traffic"),
        ("t,p2\n0,5\n", {}, "no column 'p1'"),
        ("t,p1\n0,5\n", {"unit": "furlongs"}, "--unit furlongs: not a unit"),
        ("t,p1\n0,5\n", {"unit": "B"}, "add --totals"),
        ("t,p1\n0,5\n", {"unit": "B/s", "totals": True}, "not a rate"),
        ("t,p1\n0,5\n1,6\n", {"totals": True}, "add --unit B"),
        ("p1\n5\n6\n", {"totals": True, "unit": "B"}, "each with its time"),
        ("t,p1\n1,9\n2,8\n3,7\n4,6\n", {"totals": True, "unit": "B"}, "no running total"),
        ("t,p1\n0,5\n", {"value": "p1"}, "remove --value p1"),
        ("Series,Time,p1\na,0,1\na,1,1\nb,0,1\n", {}, "the series are 'a', 'b'"),
        ("t,link,p1\n0,a,1\n1,a,1\n0,b,1\n1,b,1\n", {}, "the series are 'a', 'b'"),
        (SADF, {}, "add --value COLUMN, with one of 'rxpck/s', 'rxkB/s'"),
        (SADF.replace("p1", "p2"), RX, "no series 'p1'"),
        (TWO_HOSTS, {}, "fits 2 series; name one of 'p1,a', 'p1,b'"),
        ({"status": "error", "error": "too many points"}, {}, "too many points"),
        ({"status": "success", "data": {"resultType": "vector"}}, {}, "query_range"),
        (matrix(), {}, "holds no samples"),
        (matrix(({"d": "p1"}, [[0, "1"], [1, "1"], [2, "1"], [1e12, "1"]])), {}, "limit of"),
        ({"intervals": [], "error": "refused"}, {}, "iperf3 failed"),
        ({"a": 1}, {}, "this is JSON"),
        ("<?xml version='1.0'?>", {}, "this is XML"),
        ("RRD\x000003", {}, "rrdtool fetch"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_is_wrong_or_ambiguous_is_named(saved, content, options, message):
    with pytest.raises(InputError) as refusal:
        load_trace(saved(content), ["p1"], **options)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("heading", "cell", "gbps"),
    [
        ("fw_mbit_s", "850", 0.85),
        ("fw_mbyte_s", "125", 1),
        ("fw-1 Mbps", "850", 0.85),
        ("fw (Mo/s)", "125", 1),
        ("fw (GB/h)", "450", 1),
        ("fw (Mbit per minute)", "60000", 1),
        ("fw (Mfps)", "1", 0.672),
        ("fw (bit/s)", "3.2G", 3.2),
    ],
)
def test_less_common_units(saved, heading, cell, gbps):
    assert same(load_trace(saved(f"time,{heading}\n0,{cell}\n"), [heading])[heading], [gbps])


@pytest.mark.parametrize("heading", ["fw (%)", "port 1 Mbps", "fw_mb_s", "fw (Мбит/с)"])
def test_a_unit_that_is_not_understood_is_noted(saved, heading):
    [note] = read_trace(saved(f"{heading}\n85\n"), [heading], TraceOptions()).notes
    assert "was read as Gbps; if that is wrong, give --unit" in note


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("time", "20310304100{}00"),
        ("time", "20310304100{}"),
        ("when", "Tue Mar  4 10:0{}:00 UTC 2031"),
        ("time", "Tue, 04 Mar 2031 10:0{}:00 GMT"),
        ("@timestamp per minute", "Mar 4, 2031 @ 10:0{}:00.000"),
        ("Date Time", "3/4/2031 10:0{0}:00 AM - 10:0{0}:59 AM"),
    ],
)
def test_times_as_tools_write_them(saved, heading, stamp):
    rows = "".join(f'"{stamp.format(minute)}",{minute}\n' for minute in (3, 2, 1))
    trace = read_trace(saved(f"{heading},fw\n{rows}"), ["fw"], TraceOptions())
    assert (list(trace.columns["fw"].gbps), trace.step_s) == ([1, 2, 3], 60)


@pytest.mark.parametrize(
    "content",
    [
        "Zeit,fw\n1930000120,3\n1930000060,2\n1930000000,1\n",
        "# time  fw  nat\n0   1   9\n60  2   9\n120 3   9\n",
        "Date Time,fw\n0,1\n1,2\n2,3\nSums (of 3 values),6\nAverages (of 3 values),2\n",
        "time,vnf,gbps\n0,fw,1\n1,fw,2\n2,fw,3\n",
    ],
)
def test_less_common_tables(saved, content):
    assert load_trace(saved(content), ["fw"]) == {"fw": [1, 2, 3]}


@pytest.mark.parametrize(
    "content",
    [
        "time,vlan,rate\n0,10,1\n0,20,5\n60,10,2\n60,20,6\n",
        "vnf,rate\nfw,1\nnat,5\nfw,2\nnat,6\n",
    ],
)
def test_series_told_apart_by_a_number_or_with_no_times_are_not_interleaved(saved, content):
    with pytest.raises(InputError, match="one row for each time and series"):
        load_trace(saved(content), ["rate"])
    name = "10" if "vlan" in content else "fw"
    assert load_trace(saved(content), [name], value="rate") == {name: [1, 2]}


def test_steady_rates_are_not_taken_for_ids(saved):
    content = "time,port,value\n0,a,1\n0,b,9\n1,a,1\n1,b,9\n"
    assert load_trace(saved(content), ["a"]) == {"a": [1, 1]}


def test_shuffled_rows_are_not_taken_for_the_end_of_summer_time(saved):
    rows = "".join(f"2031-03-04 10:{7 * n:02},{n}\n" for n in (0, 2, 3, 4, 5, 7, 1, 6))
    assert load_trace(saved(f"time,fw\n{rows}"), ["fw"]) == {"fw": list(range(8))}


def test_rows_of_one_time_are_kept_and_noted(saved):
    content = "time,fw,nat\n0,1,7\n0,2,8\n1,3,9\n1,4,7\n"
    trace = read_trace(saved(content), ["fw"], TraceOptions())
    assert list(trace.columns["fw"].gbps) == [1, 2, 3, 4]
    assert "2 rows repeat the time" in trace.notes[0]


def test_the_counter_of_an_idle_port_is_no_traffic(saved):
    labels = {"__name__": "node_network_receive_bytes_total", "device": "p1"}
    content = matrix((labels, [[second, "900"] for second in (0, 15, 30)]))
    assert load_trace(saved(content), ["p1"]) == {"p1": [0, 0]}


def test_a_series_may_be_named_by_several_labels(saved):
    names = ["a,p1", 'iface="p1", host="b"']
    assert list(load_trace(saved(TWO_HOSTS), names).values()) == [[1], [2]]


def test_a_series_that_lacks_a_time_is_unknown_there(saved):
    text = "time,port,rate\n0,a,1\n1,b,4\n60,a,2\n120,a,3\n122,b,5\n181,b,6\n241,b,7\n"
    trace = load_trace(saved(text), "ab")
    assert same(trace["a"], [1, 2, 3, NAN, NAN])
    assert same(trace["b"], [4, NAN, 5, 6, 7])


def test_prometheus_leaves_out_what_it_does_not_know(saved):
    values = [[0, "1"], [15, "NaN"], [30, "+Inf"], [75, "2"]]
    assert same(load_trace(saved(matrix(({}, values))), "a")["a"], [1, NAN, NAN, NAN, NAN, 2])


def test_the_end_of_summer_time_is_not_sorted_into_the_hour_before(saved):
    times = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "time,a\n" + "".join(f"2031-10-26 {time},{n}\n" for n, time in enumerate(times))
    assert load_trace(saved(text), "a")["a"] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("totals", "gbps"),
    [
        ([9e9, 10e9, 11e9, 1e8, 21e8], [1, 1, NAN, 2]),
        ([1e9, 1.1e9, 5e7, 1.5e8], [0.1, NAN, 0.1]),
        ([9e9, 10e9, 0, 12e9], [1, NAN, 1]),
        ([9e9, "", 11e9], [NAN, 1]),
    ],
    ids=["reset", "reset of 32 bits", "failed poll", "gap"],
)
def test_totals_that_break_off(saved, totals, gbps):
    text = "time,a\n" + "".join(f"{8 * row},{total}\n" for row, total in enumerate(totals))
    assert same(load_trace(saved(text), "a", unit="B", totals=True)["a"], gbps)


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(10**8, 2 * 10**8)), min_size=2, max_size=40),
    st.sampled_from([2**32, 2**64]),
    st.integers(1, 2**32),
)
def test_a_counter_gives_back_its_rates_across_wraps(saved, intervals, modulus, below):
    times = accumulate((seconds for seconds, _ in intervals), initial=0)
    totals = accumulate((seconds * rate for seconds, rate in intervals), initial=-below)
    text = "time,a\n" + "".join(f"{t},{n % modulus}\n" for t, n in zip(times, totals, strict=True))
    found = load_trace(saved(text), "a", unit="B", totals=True)["a"]
    assert found == pytest.approx([rate * 8e-9 for _, rate in intervals], rel=1e-4)


STAMPS = [
    lambda t: t.isoformat(" "),
    lambda t: t.isoformat() + "+02:00",
    lambda t: t.strftime("%d/%m/%Y %H:%M"),
    lambda t: t.strftime("%m/%d/%y %I:%M:%S %p"),
    lambda t: t.strftime("%d-%b-%Y %H:%M CET"),
    lambda t: str((t - datetime(1970, 1, 1)) // timedelta(milliseconds=1)),
    lambda t: str((t - datetime(1899, 12, 30)) / timedelta(days=1)),
]


@given(
    st.lists(st.integers(1, 99_999) | st.none(), min_size=3, max_size=30).filter(any),
    st.sampled_from(STAMPS),
    st.sampled_from([("Mbps", 1), ("kbit/s", 1000), ("kB/s", 125)]),
    st.sampled_from(["heading", "cells", "option"]),
    st.booleans(),
    st.sampled_from([list.copy, list.reverse, random.Random(0).shuffle]),
)
def test_a_series_reads_back_in_any_form(saved, mbps, stamp, unit, said_in, is_long, reorder):
    name, factor = unit
    suffix = f" {name}" if said_in == "cells" else ""
    rows = []
    for row, rate in enumerate(mbps):
        time = stamp(datetime(2031, 3, 4, 23, 50) + timedelta(minutes=7 * row))
        cell = "null" if rate is None else f"{rate * factor}{suffix}"
        rows += [f"{time};a;{cell}", f"{time};b;0"] if is_long else [f"{time};{cell}"]
    reorder(rows)
    header = ("time;port;rate" if is_long else "time;a") + f" ({name})" * (said_in == "heading")
    options = TraceOptions(unit=name if said_in == "option" else None)
    trace = read_trace(saved("\n".join([header, *rows])), "a", options)
    found = [None if math.isnan(gbps) else gbps for gbps in trace.columns["a"].gbps]
    assert found == [rate and rate / 1000 for rate in mbps]
    assert trace.step_s == pytest.approx(420, abs=0.01)


PIECES = ["a", "time", "iface", "1", "0.5", "1e999", "10:00", "2031-03-04", " Mb/s", "nan", "total"]
PIECES += [",", ",", ";", "\n", "\n", '"', "\0", "1930384800: ", "# hostname;interval;timestamp;"]


@given(
    st.sampled_from(["", "time,a\n", "time,iface,b\n1,a,1\n", "a\n"]),
    st.lists(st.sampled_from(PIECES), max_size=25),
    st.sampled_from([{}, {"totals": True, "unit": "B"}, {"value": "b"}]),
)
def test_any_text_gives_rates_or_a_message(saved, start, pieces, options):
    with suppress(InputError):
        rates = load_trace(saved(start + "".join(pieces)), "a", **options)["a"]
        assert rates
        assert all(math.isnan(rate) or 0 <= rate < math.inf for rate in rates)


json_values = st.recursive(
    st.sampled_from([None, 0, 1, -1, 1e308, "1", "a", "matrix", "interval"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["result", "metric", "values", "sum", "hosts"]), inner)
    ),
    max_leaves=8,
)


@given(st.sampled_from(["status", "metric", "intervals", "event", "meta", "sysstat"]), json_values)
def test_any_json_gives_rates_or_a_message(saved, key, value):
    with suppress(InputError):
        assert load_trace(saved({key: value, "data": value}), "a", value="rxkB/s")["a"]


def test_a_decimal_comma_far_down_settles_the_first_rows(saved):
    text = "t;a\n" + "0;1,250\n" * 20_000 + "0;0,5\n"
    assert set(load_trace(saved(text), "a")["a"]) == {1.25, 0.5}


def test_a_pipe_is_read_like_a_file():
    reading, writing = os.pipe()
    os.write(writing, b"a\n1\n2\n")
    os.close(writing)
    try:
        assert load_trace(f"/dev/fd/{reading}", "a") == {"a": [1, 2]}
    finally:
        os.close(reading)


@pytest.mark.parametrize("scale", [(), ("--scale", "p95")])
def test_replay_refuses_a_running_total_even_when_scaled(cli, saved, scale):
    path = saved("time,a\n" + "".join(f"{t},{7 * 10**14 + t * t}\n" for t in range(7)))
    outcome = cli("replay", path, "--vnf", "a=firewall", *scale)
    assert outcome.status == 2
    assert "like a running total; add --totals with --unit B" in outcome.err


@pytest.mark.parametrize(("rates", "status"), [("5e9\n1e9", 2), ("500\n100", 0)])
def test_replay_asks_for_a_unit_and_never_advises_scaling(cli, saved, rates, status):
    outcome = cli("replay", saved(f"a\n{rates}\n"), "--vnf", "a=firewall", "--policy", "exact")
    assert outcome.status == status
    assert "--unit" in outcome.err
    assert "--scale" not in outcome.err


def test_packets_need_a_profile_in_packets(cli, saved, tmp_path):
    (table := tmp_path / "t.csv").write_text(
        "profile,rate_mpps,llc_ways,mba_percent\nids,1.1,1,10\nids,2.3,3,30\n"
    )
    command = ("replay", saved("a (kpps)\n1100\n1101\n2300\n"), "--foresight", "--policy", "exact")
    score = cli(*command, "--vnf", "a=ids", "--profiles", table, "--json").json["policies"]["exact"]
    assert (score["ansv"], score["grants"]) == (1, [[[1, 10]], [[3, 30]], [[3, 30]]])
    assert "is in packets a second" in cli(*command, "--vnf", "a=firewall").err


def test_a_run_past_the_limit_is_refused_before_its_cells_are_read(cli, saved):
    path = saved("a\n" + "x\n" * 200_100)
    outcome = cli("replay", path, *["--vnf", "a=firewall"] * 100, "--policy", "exact")
    assert outcome.status == 2
    assert "limit of 20,000,000 grants" in outcome.err


@given(st.lists(st.floats(0.001, 1e9), min_size=1, max_size=50), st.floats(1, 100))
def test_scaling_agrees_with_numpy(rates, percentile):
    np = pytest.importorskip("numpy")
    expected = np.minimum(np.array([NAN, *rates]) / np.percentile(rates, percentile) * 8, 8)
    found = list(scaled([NAN, *rates], percentile=percentile, top_gbps=8))
    assert found == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_scaling_a_column_that_is_nearly_always_idle():
    assert list(scaled([0] * 99 + [7], percentile=95, top_gbps=8)) == [0] * 99 + [8]
