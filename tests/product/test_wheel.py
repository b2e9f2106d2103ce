"""What someone gets who installs from a git URL: the wheel alone, and none of its extras."""

import os
import re
import shutil
import subprocess
import sys
import venv
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import unquote

import pytest
from packaging.requirements import Requirement

from tests.support.needs import REPO, need_program


def needed_at_run_time(name, found):
    for requirement in map(Requirement, distribution(name).requires or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            found.add(distribution(requirement.name).name)
            needed_at_run_time(requirement.name, found)
    return found


def link_packages(names, site):
    """Lend this environment's packages to another, so that no index is asked."""
    packages = map(distribution, names)
    tops = {p.locate_file(file.parts[0]) for p in packages for file in p.files}
    links = {site / top.name: top for top in tops if top.name not in ("..", "__pycache__")}
    for link, top in links.items():
        link.symlink_to(top)
    return list(links)


def commit_a_copy(folder):
    """A repository of the files as they are now, with a key where the manual has users make it."""
    git = [need_program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@test"]
    shutil.copytree(REPO, folder, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests"))
    (folder / "configs/keys").mkdir(exist_ok=True)
    (folder / "configs/keys/daemon.key_secret").write_text("secret")
    environment = {"PATH": os.environ["PATH"]}  # without the user's git settings
    for step in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
        subprocess.run([*git, *step], check=True, capture_output=True, env=environment)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs the command of a fresh environment, into which pip built a wheel from a git URL."""
    home = tmp_path_factory.mktemp("wheel").resolve()
    commit_a_copy(home / "repository")
    venv.create(home / "env")
    (site,) = home.glob("env/lib/*/site-packages")
    build_tools = link_packages(needed_at_run_time("hatchling", {"hatchling"}), site)
    pip = [sys.executable, "-m", "pip", "--python", home / "env/bin/python", "install", "-q"]
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-compile"]
    subprocess.run([*pip, *offline, f"git+{(home / 'repository').as_uri()}"], check=True)
    shutil.rmtree(home / "repository")
    for link in build_tools:
        link.unlink()
    link_packages(needed_at_run_time("nfvpermit", set()), site)

    def run(*arguments):
        command = [home / "env/bin/nfvpermit", *arguments]
        return subprocess.run(command, cwd=home, capture_output=True, text=True)

    run.home = home
    return run


def test_the_wheel_runs_the_demo_predicts_and_names_missing_extras(installed):
    assert "24 ticks" in installed("demo", "--interval", "0.002").stdout
    assert '"throughput_kpps"' in installed("predict", "flowmonitor", "--json").stdout

    assert installed("examples", ".").returncode == 0
    assert (installed.home / "systemd/nfvpermit.service").is_file()
    assert installed("simulate", "configs/simulation/minimal.json").returncode == 0

    for extra, arguments in [
        ("plan", ["chain", "place", "configs/chain.toml"]),
        ("plan", ["simulate", "configs/simulation/minimal.json", "--plot", "a.png"]),
        ("mock", ["mock", "host", "--host", "xeon-11way"]),
    ]:
        refused = installed(*arguments)
        assert (refused.returncode, f"pip install '.[{extra}]'" in refused.stderr) == (1, True)


def test_the_copied_units_lead_to_this_installations_command_and_manual(installed):
    said = installed("examples", "copied").stdout
    assert Path(re.search("The manual starts at (.*)", said)[1]).is_file()
    units = installed.home / "copied/systemd"
    for name in ("nfvpermit.service", "sys-fs-resctrl.mount"):
        page = re.search("^Documentation=file:(.*)", (units / name).read_text(), re.M)[1]
        assert Path(unquote(page.replace("%%", "%"))).is_file()
        assert "/usr/local" not in (units / name).read_text()
    command = installed.home / "env/bin/nfvpermit"
    assert f"ExecStart={command} run" in (units / "nfvpermit.service").read_text()


def test_the_manual_is_whole_and_its_links_work(installed):
    files = installed.home / "env/share/nfvpermit"
    in_checkout = [path.relative_to(REPO) for path in REPO.glob("docs/**/*.*")]
    assert [path for path in in_checkout if not (files / path).exists()] == []
    assert [
        (page.name, target)
        for page in files.rglob("*.md")
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
        if not (page.parent / target).exists()
    ] == []


def test_man_finds_the_page_beside_the_command(installed):
    environment = {"PATH": f"{installed.home}/env/bin:/usr/bin:/bin"}
    command = [need_program("man", "man-db"), "--where", "nfvpermit"]
    found = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert found.stdout.strip() == f"{installed.home}/env/share/man/man1/nfvpermit.1"


def test_no_key_is_installed(installed):
    assert list((installed.home / "env/share").rglob("*.key_secret")) == []
