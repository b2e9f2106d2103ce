from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit_drivers.cpu_lists import (
    MAX_CPUS,
    format_cpu_list,
    format_cpu_mask,
    parse_cpu_list,
    parse_cpu_mask,
)

cpu_sets = st.frozensets(st.integers(0, 70) | st.integers(0, MAX_CPUS - 1))


@pytest.mark.parametrize(
    ("text", "cpus"),
    [("", set()), ("\n", set()), ("3", {3}), (" 0 - 2, 8\n", {0, 1, 2, 8}), ("2,1-2", {1, 2})],
)
def test_lists(text, cpus):
    assert parse_cpu_list(text) == cpus


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("3-1", 'write "1-3"'),
        ("1;2", "commas between them"),
        ("0-9:2", "write '0-9:1/2'"),
        ("0-9:3/2", "takes 3 of every 2"),
        ("0-9:0/0", "takes 0 of every 0"),
        ("3:1/2", "not a CPU or a range"),
        ("8000-N", "last CPU"),
        ("-1", "not a CPU or a range"),
        ("2–3", "not a CPU or a range"),
        ("٣", "not a CPU or a range"),
        ("0-99999999999", "past CPU 8191"),
        pytest.param("9" * 5000, "past CPU 8191", id="huge"),
        pytest.param("1," * 40000, "use ranges", id="long"),
    ],
)
def test_bad_lists_come_with_a_remedy(text, advice):
    with pytest.raises(ValueError, match=advice):
        parse_cpu_list(text)


@pytest.mark.parametrize(
    ("text", "cpus"),
    [
        ("4-N", "4-39"),
        ("N", "39"),
        ("ALL", "0-39"),
        ("all:2/20", "0-1,20-21"),
        ("1 2,,5,", "1-2,5"),
        (
            "100-2000:2/250,N-N",
            "39,100-101,350-351,600-601,850-851,1100-1101,1350-1351,1600-1601,1850-1851",
        ),
    ],
)
def test_the_kernels_whole_syntax(text, cpus):
    assert format_cpu_list(parse_cpu_list(text, last_cpu=39)) == cpus


@given(st.integers(0, 99), st.integers(0, 99), st.integers(0, 9), st.integers(1, 120))
def test_a_range_in_groups_takes_the_first_of_each(first, more, used, group):
    used = min(used, group)
    expected = {first + n for n in range(more + 1) if n % group < used}
    assert parse_cpu_list(f"{first}-{first + more}:{used}/{group}") == expected


def test_formats_are_the_kernels():
    assert format_cpu_list([8, 0, 1, 2, 5, 6]) == "0-2,5-6,8"
    assert format_cpu_mask([1], possible=8) == "02"
    assert format_cpu_mask([0, 33], possible=40) == "02,00000001"
    assert parse_cpu_mask("02,\n") == {1}  # as libpqos writes it
    assert parse_cpu_mask("1,1") == {0, 32}


@given(cpu_sets)
def test_lists_and_masks_round_trip(cpus):
    assert parse_cpu_list(format_cpu_list(cpus)) == cpus
    assert parse_cpu_mask(format_cpu_mask(cpus)) == cpus
    assert int(format_cpu_mask(cpus).replace(",", ""), 16) == sum(2**cpu for cpu in cpus)


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 20))))
def test_a_list_is_the_union_of_its_ranges(ranges):
    text = ",".join(f"{first}-{first + more}" for first, more in ranges)
    assert parse_cpu_list(text) == {first + n for first, more in ranges for n in range(more + 1)}


@given(st.text() | st.text("0123456789abf-,:/N \n"))
def test_any_text_gives_cpus_or_a_value_error(text):
    for parse in (parse_cpu_list, parse_cpu_mask):
        with suppress(ValueError):
            assert all(0 <= cpu < MAX_CPUS for cpu in parse(text))
