import tomllib

import pytest
import zmq.auth

from nfvpermit import InputError
from nfvpermit._common.keys import KeyPair, read_key_pair, read_public_key
from tests.support.api import api_settings
from tests.support.needs import REPO

# The server's pair in the zmq_curve(7) manual page.
MANUAL = KeyPair(
    "rq:rM>}U?@Lns47E1%kR.o@n%FcmmsL/@{H8]yf7", "JTKVSB%%)wK0E.X)V>+}o?pNmC{O&4W4b!Ni{Lh6"
)
STORED = REPO / "tests/api/stored"


def test_keygen_writes_certificates_that_pyzmq_reads(cli, folder):
    made = cli("keygen", folder / "keys/ops.v2", "--json").json
    public, secret = zmq.auth.load_certificate(made["secret_key_file"])
    assert made["public_key"] == public.decode() == zmq.curve_public(secret).decode()
    assert zmq.auth.load_certificate(folder / "keys/ops.v2.key") == (public, None)
    assert (folder / "keys/ops.v2.key_secret").stat().st_mode & 0o777 == 0o600


def test_what_keygen_prints_is_config_without_the_secret(cli, folder):
    printed = cli("keygen", folder / 'o"ps').out
    lines = [line for line in printed.split("\n") if line.startswith("  ")]
    settings = api_settings(**tomllib.loads("\n".join(lines))["api"])
    setup = settings.resolve(folder)
    assert setup.callers[setup.keys.public] == ('o"ps', False)
    assert setup.keys.secret not in printed


@pytest.mark.parametrize("existing", ["ops.key", "ops.key_secret"])
def test_keygen_overwrites_nothing(cli, folder, existing):
    (folder / existing).write_text("precious")
    outcome = cli("keygen", folder / "ops")
    assert (outcome.status, outcome.out) == (2, "")
    assert f"{existing}: exists" in outcome.err
    assert [path.read_text() for path in folder.iterdir()] == ["precious"]


@pytest.mark.parametrize("name", ["", ".", "..", "a\nb", "file/ops"])
def test_keygen_needs_a_name(cli, folder, name):
    (folder / "file").touch()
    assert cli("keygen", f"{folder}/{name}").status == 2


def test_the_stored_format_stays():
    assert (STORED / "manual.key").read_text() == MANUAL.public_certificate()
    assert read_public_key(STORED / "manual.key") == MANUAL.public


def test_pyzmqs_certificates_are_read(folder):
    public_file, secret_file = zmq.auth.create_certificates(folder, "theirs", {"name": "x"})
    public, secret = zmq.auth.load_certificate(secret_file)
    assert read_key_pair(secret_file) == (public.decode(), secret.decode())
    assert read_public_key(public_file) == public.decode()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_saved_on_windows_is_read(folder, encoding):
    (folder / "k").write_text(MANUAL.secret_certificate(), encoding, newline="\r\n")
    assert read_key_pair(folder / "k") == MANUAL


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MANUAL.secret, "has no secret-key line"),
        (MANUAL.secret_certificate().replace("Lh6", ""), "not 40 characters"),
        (MANUAL.secret_certificate().replace("JTKVSB", "JTKVSC"), "not a pair"),
    ],
)
def test_a_damaged_secret_is_refused_but_not_shown(folder, text, words):
    (folder / "k").write_text(text)
    with pytest.raises(InputError, match=words) as refusal:
        read_key_pair(folder / "k")
    assert MANUAL.secret[10:20] not in str(refusal.value)


def test_a_secret_file_is_refused_where_a_public_one_belongs(cli, tmp_path):
    assert cli("keygen", tmp_path / "noc").status == 0
    with pytest.raises(InputError, match=r"holds a secret key; give the public file, noc\.key"):
        read_public_key(tmp_path / "noc.key_secret")
