from datetime import date

import pytest

from nfvpermit import InputError
from nfvpermit._common.schema import Positive, convert


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (None, "null"),
        (True, "true"),
        ({"a": [False]}, '{"a": [false]}'),
        (date(2031, 3, 4), "2031-03-04"),
    ],
)
def test_a_wrong_value_is_shown_as_its_file_spells_it(value, shown):
    with pytest.raises(InputError) as refusal:
        convert(value, Positive, "f")
    assert str(refusal.value) == f"f: {shown} must be a number"
