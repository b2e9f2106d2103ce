import math

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.ingress import IngressSettings, Rate

FW = IngressSettings(trace="day.csv", column="fw")
NAT = IngressSettings(trace="day.csv", column="nat", repeat=True)
PUSH = IngressSettings(push=True, stale_after=5)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "day.csv").write_text("fw,nat\n1,10\n2,20\n3,30\n")
    return tmp_path


async def gbps(sampler):
    return [rate.gbps for rate in (await sampler.sample()).values()]


async def test_a_trace_starts_at_its_first_row_and_then_holds_or_repeats(sampler, folder):
    sampler.configure({"fw": FW, "nat": NAT}, folder)
    await sampler.prime()
    assert [await gbps(sampler) for _ in range(5)] == [[1, 10], [2, 20], [3, 30], [3, 10], [3, 20]]


async def test_a_reload_keeps_the_place_of_unchanged_sources_and_rereads_the_file(sampler, folder):
    sampler.configure({"fw": FW, "other": FW, "pushed": PUSH, "leaves": PUSH}, folder)
    sampler.report("pushed", 7)
    await sampler.sample()
    (folder / "day.csv").write_text("fw,nat\n1,10\n2.5,20\n")
    sampler.configure({"fw": FW, "other": NAT, "pushed": PUSH}, folder)
    assert await gbps(sampler) == [2.5, 10, 7]


async def test_a_reload_that_fails_changes_nothing(sampler, folder):
    sampler.configure({"fw": FW}, folder)
    await sampler.sample()
    with pytest.raises(InputError, match=r"gone\.csv"):
        sampler.configure({"a": NAT, "b": IngressSettings(trace="gone.csv", column="x")}, folder)
    assert await gbps(sampler) == [2]


async def test_a_pushed_rate_stands_until_it_is_stale(sampler, clock, folder):
    sampler.configure({"fw": PUSH}, folder)
    assert "yet" in (await sampler.sample())["fw"].problem
    sampler.report("fw", 2.5)
    clock.now += 4.9
    assert (await sampler.sample())["fw"].gbps == 2.5
    clock.now += 0.2
    assert (await sampler.sample())["fw"] == Rate(
        None, None, "no rate has been reported for over 5 s"
    )
    sampler.report("fw", 0)
    assert await gbps(sampler) == [0]


@pytest.mark.parametrize(
    ("vnf", "rate", "words"),
    [
        ("pushd", 1, "did you mean 'pushed'"),
        ("traced", 1, "push = true"),
        *(("pushed", rate, "must be from 0") for rate in (-1, math.nan, math.inf, 10**400)),
    ],
)
async def test_a_bad_report_is_refused(sampler, folder, vnf, rate, words):
    sampler.configure({"pushed": PUSH, "traced": FW}, folder)
    with pytest.raises(InputError, match=words):
        sampler.report(vnf, rate)
    assert await gbps(sampler) == [None, 1]
