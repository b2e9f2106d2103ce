"""What someone gets who has the wheel alone, and none of its extras."""

import subprocess
import sys
import venv
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from tests.support.needs import REPO


def needed_at_run_time(name, found):
    for requirement in map(Requirement, distribution(name).requires or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            found.add(distribution(requirement.name).name)
            needed_at_run_time(requirement.name, found)
    return found


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs the command of a fresh environment. Its dependencies are links, so no index is asked."""
    home = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", home]
    subprocess.run(build, cwd=REPO, check=True, capture_output=True)
    venv.create(home / "env")
    pip = [sys.executable, "-m", "pip", "--python", home / "env/bin/python", "install"]
    subprocess.run(
        [*pip, "-q", "--no-index", "--no-deps", "--no-compile", *home.glob("*.whl")], check=True
    )
    (site,) = home.glob("env/lib/*/site-packages")
    for name in needed_at_run_time("nfvpermit", set()):
        package = distribution(name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            (site / top).symlink_to(package.locate_file(top))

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
