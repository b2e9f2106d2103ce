import shutil
from pathlib import Path

import pytest

from nfvpermit import HostError, InputError
from nfvpermit.profiling.journal import Journal, journalled

STORED = Path(__file__).parent / "stored/journal-1.json"
EXPERIMENT = {"kind": "table", "command": ("./measure",)}
TOP = {"llc_ways": 9, "mba_percent": 90}


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(STORED, tmp_path))


def fail():
    raise HostError("the link is down")


def test_format_1_replays_in_order_and_then_measures(path):
    journal = Journal(path, EXPERIMENT, restart=False)
    assert [journal.value(TOP, lambda: 1.0) for _ in range(3)] == [9.5, 9.7, 1.0]
    assert Journal(path, EXPERIMENT, restart=False).resumed == 3


def test_what_is_written_is_format_1(tmp_path):
    journal = Journal(tmp_path / "new.json", EXPERIMENT, restart=False)
    journal.value(TOP, lambda: 9.5)
    journal.value(TOP, lambda: 9.7)
    assert journal.path.read_text() == STORED.read_text()


def test_a_failure_keeps_the_points_and_success_removes_them(path):
    with (
        pytest.raises(HostError, match=r"link is down\nthe points so far \(2\) are kept"),
        journalled(path, EXPERIMENT) as journal,
    ):
        journal.value({"llc_ways": 1}, fail)
    with journalled(path, EXPERIMENT) as journal:
        assert journal.value(TOP, fail) == 9.5
    assert not path.exists()


def test_another_experiment_is_refused_until_restarted(path):
    other = EXPERIMENT | {"command": ["./other"]}
    with pytest.raises(InputError, match=r'command was \["./measure"\] and is now \["./other"\]'):
        Journal(path, other, restart=False)
    assert Journal(path, other, restart=True).value(TOP, lambda: 1.0) == 1.0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade nfvpermit"),
        ("9.5", "-1", r"points\[0\].readings.value"),
        ('"value": 9.5', "", "lost its value"),
        ("}]}", "", "not valid JSON"),
    ],
)
def test_a_damaged_journal_is_explained(path, old, new, message):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"(?s){message}.*--restart"):
        Journal(path, EXPERIMENT, restart=False).value(TOP, fail)
