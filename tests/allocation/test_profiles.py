from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit.allocation import Grant, Profile, load_profiles
from nfvpermit.allocation._profiles import GBPS_PER_MPPS, MAX_PROFILE_ROWS, save_profiles
from tests.support.allocation import TABLE_I, rows_for, serves
from tests.support.needs import REPO, need_shared

HEADER = "profile,rate_gbps,llc_ways,mba_percent\n"
STORED = Path(__file__).with_name("stored") / "profiles-v1.csv"
grants = st.builds(Grant, st.integers(1, 12), st.integers(1, 100))
rows = st.lists(st.tuples(st.integers(1, 40).map(lambda n: n / 4), grants), min_size=1, max_size=12)


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


def problems_of(path):
    with pytest.raises(InputError) as error:
        load_profiles(path)
    return error.value.problems


def test_the_bundled_table_is_the_published_one():
    assert load_profiles(need_shared("profiles.csv")) == TABLE_I


@pytest.mark.parametrize(
    ("name", "rate", "choices"),
    [
        ("router", 0, [(2, 10)]),
        ("router", 4, [(2, 10)]),
        ("router", 4.001, [(2, 20)]),
        ("router", 5.5, [(2, 30), (3, 20)]),
        ("simple-forward", 9, [(3, 40), (4, 20)]),  # (4,20) is listed for 10 Gbps alone
        ("flow-tracker", 6.01, []),
    ],
)
def test_lookup(name, rate, choices):
    assert list(TABLE_I[name].choices(rate)) == choices


@given(rows, st.floats(0, 11), grants)
def test_choices_are_the_minimal_rows_at_or_above_the_rate(rows, rate, grant):
    profile = Profile.from_rows("p", rows)
    listed = rows_for(profile, rate)
    minimal = [g for g in listed if not any(g != other and g.covers(other) for other in listed)]
    assert list(profile.choices(rate)) == minimal
    assert profile.top_gbps == max(rate for rate, _ in rows)
    ladder = profile.ladder
    assert (ladder.level_of(grant) >= ladder.level_for(rate)) == serves(grant, profile, rate)


def test_fitting_rounds_up_and_zeroes_what_is_not_managed():
    profile = Profile.from_rows("p", [(1, (1, 5)), (2, (1, 25)), (2, (2, 15)), (3, (4, 95))])
    fitted = profile.fitted(min_ways=2, min_percent=10, percent_step=8)
    assert [fitted.choices(rate) for rate in (1, 2, 3)] == [((2, 16),), ((2, 16),), ((4, 96),)]
    assert profile.fitted(percent_step=30).choices(3) == ((4, 100),)
    assert profile.fitted(cache=False).choices(2) == ((0, 15),)
    assert profile.fitted(bandwidth=False).choices(2) == ((1, 0),)


@given(rows, rows)
def test_saved_tables_read_back(tmp_path_factory, in_gbps, in_mpps):
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    packets = [(rate * GBPS_PER_MPPS, grant) for rate, grant in in_mpps]
    profiles = {
        "=a, b": Profile.from_rows("=a, b", in_gbps),
        "ünï": Profile.from_rows("ünï", packets, by_packets=True),
    }
    save_profiles(path, profiles)
    assert load_profiles(path) == profiles


def test_a_stored_table_of_format_1(tmp_path):
    profiles = load_profiles(STORED)
    assert profiles["nat"].choices(3) == ((2, 30), (3, 20))
    assert (profiles["ids"].by_packets, profiles["ids"].top_gbps) == (True, pytest.approx(1.008))
    save_profiles(tmp_path / "again.csv", profiles)
    assert (tmp_path / "again.csv").read_text() == STORED.read_text()


def test_the_example_table_loads():
    assert list(load_profiles(REPO / "configs/profiles.csv")) == ["nat", "ids"]


def test_every_mistake_is_reported_at_once(table):
    lines = [
        "fw,1,2,10",
        "FW,2,2,10",
        ",1,2,10",
        "fw,0,2,10",
        "fw,x,2,10",
        "fw,3,0,101",
        "fw,3,2.5,",
    ]
    expected = [
        "line 3, column 'profile': 'FW' is 'fw' on line 2",
        "line 4, column 'profile': the cell is empty",
        "line 5, column 'rate_gbps': the rate is 0",
        "line 6, column 'rate_gbps': 'x' is not a number",
        "line 7, column 'llc_ways': '0' is out of range",
        "line 7, column 'mba_percent': '101' is out of range",
        "line 8, column 'llc_ways': '2.5' must be a whole number",
        "line 8, column 'mba_percent': the cell is empty",
    ]
    found = problems_of(table(HEADER + "\n".join(lines)))
    assert len(found) == len(expected)
    assert all(part in problem for part, problem in zip(expected, found, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("profile,llc_ways,mba_percent\nfw,2,10", "no column 'rate_gbps' or 'rate_mpps'"),
        ("profile,rate_gbps,llc_ways,mba_percent,version\nfw,1,2,10,2", "upgrade nfvpermit"),
        ("profile,rate_gbps,rate_mpps,llc_ways,mba_percent\nfw,1,,2,10\nfw,,2,2,20", "fill only"),
        (HEADER + "fw,1,2,10\nｆｗ.,2,2,20", "spell it one way"),
        (HEADER + "f\x1bw,1,2,10", "control character"),
        (HEADER + "fw,1,2,10\n" * (MAX_PROFILE_ROWS + 1), "limit of 5,000 rows"),
    ],
    ids=["no rate", "later format", "two units", "look-alike", "escape", "too long"],
)
def test_refusals(table, text, message):
    (problem,) = problems_of(table(text))
    assert message in problem


@pytest.mark.parametrize("rows", [[], [(0, (1, 10))], [(float("nan"), (1, 10))], [(1, (-1, 10))]])
def test_a_profile_made_in_python_is_checked_too(rows):
    with pytest.raises(InputError):
        Profile.from_rows("p", rows)
