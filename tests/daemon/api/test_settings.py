import pytest

from nfvpermit._common.schema import format_path
from tests.support.api import api_settings


def problems(folder, **section):
    found = api_settings(**section).problems(folder)
    return {format_path(problem.path): problem.message for problem in found}


def test_the_defaults_and_a_whole_remote_section_are_fine(folder, remote_section):
    assert problems(folder) == problems(folder, **remote_section) == {}


@pytest.mark.parametrize(
    ("endpoint", "words"),
    [
        ("/run/api.sock", "is not an endpoint"),
        ("inproc://api", "is not an endpoint"),
        ("ipc://", "is not an endpoint"),
        ("ipc://a\0b", "is not an endpoint"),
        ("ipc://@abstract", "no file whose mode"),
        ("ipc:///" + "é" * 54, "has 109 bytes"),
        ("tcp://127.0.0.1", "not a host and a port"),
        ("tcp://127.0.0.1:65536", "not a host and a port"),
        ("tcp://::1:5555", "not a host and a port"),
        ("tcp://eth0:5555", "not an IP address"),
    ],
)
def test_a_bad_endpoint_is_named(folder, endpoint, words):
    assert words in problems(folder, endpoint=endpoint)["endpoint"]


@pytest.mark.parametrize("key", ["endpoint", "events", "remote_endpoint", "remote_events"])
def test_every_tcp_endpoint_needs_curve_and_clients(folder, key):
    found = problems(folder, **{key: "tcp://127.0.0.1:5555"})
    assert set(found) == {"secret_key_file", "client"}
    assert "nfvpermit keygen" in found["secret_key_file"]


def test_all_mistakes_come_at_once(folder, keys):
    reader = keys["reader"].pair.public
    found = problems(
        folder,
        endpoint="ipc://api.sock",
        events="ipc://api.sock",
        remote_endpoint="ipc://other.sock",
        group="rooot",
        secret_key_file="daemon.key",
        client=[
            {"name": "a", "public_key": reader},
            {"name": "a", "public_key_file": "reader.key"},
            {"name": "b", "public_key": reader[1:]},
            {"name": "c", "public_key": "#" * 40},
            {"name": "d"},
            {"name": "e", "public_key_file": "missing.key"},
            {"name": "f", "public_key": reader, "public_key_file": "writer.key"},
        ],
    )
    expected = {
        "events": "also the value of endpoint",
        "remote_endpoint": "is not remote",
        "group": "did you mean 'root'?",
        "secret_key_file": "give the secret file, daemon.key_secret",
        "client[1].name": "used twice",
        "client[1].public_key_file": "also the key of 'a'",
        "client[2].public_key": "not 40 characters of Z85",
        "client[3].public_key": "not 40 characters of Z85",
        "client[4].public_key": "missing",
        "client[5].public_key_file": "cannot be read",
        "client[6].public_key_file": "keep one",
    }
    assert set(found) == set(expected)
    assert not [place for place, words in expected.items() if words not in found[place]]


def test_a_secret_that_everyone_can_read_is_refused(folder, keys, remote_section):
    keys["daemon"].secret.chmod(0o644)
    assert "chmod 600" in problems(folder, **remote_section)["secret_key_file"]
