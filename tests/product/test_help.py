"""Every command's help and usage errors are plain, and the generated pages are up to date."""

import re
import subprocess

import pytest

from man.generate import pages
from tests.support.commands import all_commands
from tests.support.needs import REPO, need_program
from tests.support.screens import unfit_lines

COMMANDS = all_commands()


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_is_plain(cli, name):
    result = cli(*name.split(), "--help")
    assert result.status == 0
    assert unfit_lines(result.out) == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_parameter_is_explained(name):
    explained = re.compile(r"(?!Default|Or ).{10,}\.")
    assert [p.name for p in COMMANDS[name].params if not explained.fullmatch(p.help or "")] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_usage_errors_are_plain(cli, name):
    mistakes = [["--no-such-option"]]
    for option in COMMANDS[name].params:
        if option.required:
            mistakes.append([])
        if not option.opts[0].startswith("-"):
            continue
        if hasattr(option.type, "choices") or hasattr(option.type, "_number_class"):
            mistakes += [[option.opts[0], value] for value in ("many", "nan")]
        if getattr(option.type, "min", None) is not None:
            mistakes.append([option.opts[0], "-1"])
    for mistake in dict.fromkeys(map(tuple, mistakes)):
        result = cli(*name.split(), *mistake)
        assert (result.status, result.out, unfit_lines(result.err)) == (2, "", [])
        assert all(word in result.err for word in mistake)


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("replay day.csv --ways 1.5", "give a whole number from 1 to 1,024, not '1.5'"),
        ("admit firewall fast", "give a number of at least 0, not 'fast'"),
        ("predict flowmonitor --flows nan", "give a number, not 'nan'"),
        ("events --count 9999999999999999", "is too large; give a smaller number"),
    ],
)
def test_a_wrong_number_is_told_what_would_be_right(cli, typed, said):
    assert said in cli(*typed.split()).err


def test_the_reference_and_the_man_page_are_up_to_date():
    stale = [path.name for path, text in pages().items() if path.read_text("utf-8") != text]
    assert stale == [], "run `make docs`"


def test_man_shows_every_command_and_option_without_a_warning():
    command = [need_program("man", "man-db"), "--warnings", "-l", REPO / "man/nfvpermit.1"]
    environment = {"PATH": "/usr/bin:/bin", "MANWIDTH": "100", "LC_ALL": "C.UTF-8"}
    shown = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert (shown.returncode, shown.stderr) == (0, "")
    for name, each in COMMANDS.items():
        section = shown.stdout.split(f"\n   nfvpermit {name} [OPTIONS]")[1].split("Example:")[0]
        flags = [flag for option in each.params for flag in option.opts if flag.startswith("-")]
        assert [flag for flag in flags if flag not in section] == []
