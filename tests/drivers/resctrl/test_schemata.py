import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit_drivers.rdt import Setting
from nfvpermit_drivers.resctrl.schemata import (
    MANAGED_LINES,
    format_schemata,
    parse_schemata,
    settings_of,
)

by_domain = st.dictionaries(st.integers(0, 300), st.integers(0, 2**32 - 1), min_size=1, max_size=6)
schemata = st.dictionaries(st.sampled_from(MANAGED_LINES), by_domain)


def test_masks_are_hex_and_bandwidth_is_decimal():
    text = (
        "  SMBA:0=2048\n    MB:0=  100;2=   20\n    L2:0=0ffff\n    L3:0=00100;2=00020\nMBHDL:x\n"
    )
    assert parse_schemata(text) == {"MB": {0: 100, 2: 20}, "L3": {0: 256, 2: 32}}


def test_code_and_data_masks_read_as_their_union():
    values = parse_schemata("L3DATA:0=003\nL3CODE:0=006\n")
    assert settings_of(values) == {0: Setting(7, None, uneven=True)}


def test_a_line_without_values_is_neither_read_nor_written():
    assert parse_schemata("L3:uninitialized\n") == {}
    assert format_schemata({"L3": {1: 15}, "MB": {}}) == "L3:1=f\n"


@pytest.mark.parametrize("entries", ["", "0", "0=", "x=1", "0=zz", "0=-1", "0=1_0", "0=1;;1=1"])
def test_a_malformed_line_is_named(entries):
    with pytest.raises(ValueError, match="on the L3 line"):
        parse_schemata(f"L3:{entries}\n")


@given(schemata)
def test_round_trip(values):
    assert parse_schemata(format_schemata(values)) == values


@given(schemata, st.integers(0, 8), st.integers(0, 12))
def test_padding_and_unknown_lines_change_nothing(values, name_width, width):
    text = "L3PBM:0=what\n"
    for name, line in values.items():
        style = f"{width}d" if name == "MB" else f"0{width}x"
        text += (
            f"{name.rjust(name_width)}:{';'.join(f'{d}={v:{style}}' for d, v in line.items())}\n"
        )
    assert parse_schemata(text) == values


@given(
    st.lists(st.sampled_from(["L3:", "MB:", "0", "=", ";", "\n", " ", "f", "-", "²"])).map("".join)
)
def test_any_text_gives_values_that_can_be_written_again_or_a_value_error(text):
    try:
        values = parse_schemata(text)
    except ValueError:
        return
    assert parse_schemata(format_schemata(values)) == values
