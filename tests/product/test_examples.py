"""Runs what the docs and `--help` tell a user to type."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from nfvpermit._common import endpoints
from nfvpermit.cli.app import COMMANDS
from nfvpermit.daemon.config.loading import load_config
from tests.support.commands import all_commands
from tests.support.needs import REPO
from tests.support.screens import python_reprs

PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/**/*.md"))]
GUIDES = sorted(REPO.glob("docs/guides/*.md"))
OTHER_PAGES = sorted({*REPO.glob("*.md"), *REPO.glob("configs/**/*.md")} - set(PAGES))
# These need a daemon or a mount, or never end; the daemon's and the mock's own tests run them.
# `init` would ask this machine's own container runtimes.
NEED_A_SERVER = ("admit", "events", "record", "init", "learnt", "mock", "reload", "reset", "status")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def name_of(page):
    return os.path.relpath(page, REPO)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def links(page):
    """The file and the anchor of each link that stays within the project."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    """The anchors that GitHub gives to the page's headings. It numbers those that repeat."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    slugs = Counter(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)
    return {*slugs, *(f"{slug}-{n}" for slug, count in slugs.items() for n in range(1, count))}


def command_lines(text):
    lines = (line.strip() for line in text.replace("\\\n", " ").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("nfvpermit ")]


def help_examples(command):
    return command_lines(command.help.partition("Example:")[2])


def documented_lines():
    lines = {name_of(page): command_lines("".join(blocks(page, "sh"))) for page in PAGES}
    in_docs = [line for page in lines.values() for line in page]
    for name, command in all_commands().items():
        if name.split()[0] not in NEED_A_SERVER and not hasattr(command, "commands"):
            lines[f"{name} --help"] = [x for x in help_examples(command) if x not in in_docs]
    return {source: found for source, found in lines.items() if found}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A folder with the example configs, in which the default socket is not a real daemon's."""
    shutil.copytree(REPO / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    with TemporaryDirectory() as folder:
        monkeypatch.setattr(endpoints, "SYSTEM_SOCKET", Path(folder, "api.sock"))
        yield tmp_path


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("source", documented_lines())
def test_documented_commands_succeed(cli, source):
    for arguments in documented_lines()[source]:
        result = cli(*arguments)
        assert result.status == 0, f"nfvpermit {shlex.join(arguments)}\n{result.err}"
        assert "\x1b" not in result.out + result.err
        assert python_reprs(result.out + result.err) == []


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=name_of)
def test_documented_python_runs(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", all_commands())
def test_every_help_has_an_example_with_options_that_exist(cli, name):
    commands = all_commands()
    examples = help_examples(commands[name])
    assert examples
    assert "Example:" in cli(*name.split(), "--help").out
    for arguments in examples:
        command = commands.get(" ".join(arguments[:2])) or commands[arguments[0]]
        known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert {word for word in arguments if word.startswith("--")} <= known


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_in_the_docs(name):
    assert any(f"nfvpermit {name}" in page.read_text() for page in PAGES)


@pytest.mark.parametrize("name", ["nfvpermit", "rehearsal", "learning", "bluefield", "elements"])
def test_example_configs_load(name):
    settings = load_config(REPO / "configs" / f"{name}.toml").settings
    assert settings.vnf or settings.scheduler.enabled


@pytest.mark.parametrize("page", [p for p in GUIDES if blocks(p, "toml")], ids=name_of)
def test_the_configs_in_the_guides_load(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "config.toml").write_text(text)
        settings = load_config(tmp_path / "config.toml").settings
        assert settings.vnf or settings.discover


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=name_of)
def test_links_lead_to_a_file_and_its_heading(page):
    broken = [
        f"{name_of(target)}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_index_lists_every_page():
    index = REPO / "docs/README.md"
    listed = {target for target, _ in links(index)} | {index, REPO / "README.md"}
    assert [name_of(page) for page in PAGES if page not in listed] == []


@pytest.mark.parametrize(
    ("typed", "offered"), [("nfvpermit rep", "replay"), ("nfvpermit run --dry", "--dry-run")]
)
def test_the_shell_completes_commands_and_options(typed, offered):
    asking = {"COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
    environment = os.environ | asking | {"_NFVPERMIT_COMPLETE": "complete_bash"}
    done = subprocess.run(
        [sys.executable, "-m", "nfvpermit"], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == [offered]
