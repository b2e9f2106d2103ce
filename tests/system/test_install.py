import os
import re
import subprocess

from tests.support.needs import REPO, need, need_program


def make(*arguments):
    # Not the flags and job server of the make that may be running the tests.
    environment = {key: value for key, value in os.environ.items() if key != "MAKEFLAGS"}
    command = [need_program("make"), "-C", REPO, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, umask=0o077)
    assert done.returncode == 0, done.stdout + done.stderr


def files_in(folder):
    return [path for path in folder.rglob("*") if not path.is_dir()]


def test_a_staged_install_works_once_moved_and_uninstall_leaves_only_the_config(tmp_path):
    need(os.environ.get("CI"), "CI=true, since it downloads packages")
    stage, prefix = tmp_path / "staging area", tmp_path / "opt"
    staged = stage / prefix.relative_to("/")
    config = stage / "etc/nfvpermit/nfvpermit.toml"
    settings = (f"DESTDIR={stage}", f"PREFIX={prefix}", "EXTRAS=")
    make("install", *settings)

    assert not config.exists()  # it would be in the way of `nfvpermit init`
    regular = [path for path in files_in(stage) if not path.is_symlink()]
    assert [path for path in regular if bytes(stage) in path.read_bytes()] == []
    assert [path for path in regular if path.stat().st_mode & 0o006 != 0o004] == []
    unit = (staged / "lib/systemd/system/nfvpermit.service").read_text()
    assert f"ExecStart={prefix}/bin/nfvpermit run" in unit
    assert "/usr/local" not in unit
    manual = re.search("^Documentation=file:/(.*)", unit, re.M)[1]
    assert (stage / manual).is_file()
    assert (staged / "share/man/man1/nfvpermit.1").is_file()

    staged.rename(prefix)
    subprocess.run([prefix / "bin/nfvpermit", "examples", tmp_path / "copied"], check=True, cwd="/")
    assert (tmp_path / "copied/systemd/nfvpermit.service").exists()
    prefix.rename(staged)

    make("install-config", *settings)
    assert config.read_text() == (REPO / "configs/nfvpermit.toml").read_text()
    config.write_text("# edited\n")
    make("install-config", *settings)
    make("uninstall", *settings)
    assert files_in(stage) == [config]
    assert config.read_text() == "# edited\n"
