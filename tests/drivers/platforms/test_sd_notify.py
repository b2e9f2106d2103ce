import os
import re
import socket

import pytest

from nfvpermit_drivers.platforms.sd_notify import Notifier


@pytest.fixture(params=["path", "abstract"])
def manager(request, socket_folder):
    """A socket such as systemd listens on, and the environment that names it."""
    name = f"{'@' if request.param == 'abstract' else ''}{socket_folder}/notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        listener.bind(name.replace("@", "\0"))
        yield listener, {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "30000000"}


def test_each_state_is_one_datagram(manager):
    listener, environ = manager
    notifier = Notifier(environ)
    notifier.ready()
    notifier.watchdog()
    notifier.reloading()
    notifier.stopping()
    messages = b"|".join(listener.recv(4096) for _ in range(4))
    assert re.fullmatch(
        rb"READY=1\|WATCHDOG=1\|RELOADING=1\nMONOTONIC_USEC=\d+\|STOPPING=1", messages
    )


def test_a_status_is_one_short_line_and_is_not_repeated(manager):
    listener, environ = manager
    notifier = Notifier(environ)
    for text in ("fw\nMAINPID=1\udc80", "fw\nMAINPID=1\udc80", "\N{ROCKET}" * 5000):
        notifier.status(text)
    assert listener.recv(8192) == b"STATUS=fw MAINPID=1 "
    assert 1000 < len(listener.recv(8192)) < 4096


def test_a_manager_that_stops_reading_blocks_nothing(manager):
    listener, environ = manager
    notifier = Notifier(environ)
    for _ in range(2000):
        notifier.watchdog()
    assert listener.recv(4096) == b"WATCHDOG=1"


@pytest.mark.parametrize("name", ["", "relative", "/nonexistent/notify", "/" + "x" * 200])
def test_a_useless_address_raises_nothing(name):
    assert Notifier({"NOTIFY_SOCKET": name}).ready() is None


@pytest.mark.parametrize(
    ("environ", "seconds"),
    [
        ({}, None),
        ({"WATCHDOG_USEC": "2500000"}, 2.5),
        ({"WATCHDOG_USEC": "2500000", "WATCHDOG_PID": "ours"}, 2.5),
        ({"WATCHDOG_USEC": "2500000", "WATCHDOG_PID": "0"}, None),
        ({"WATCHDOG_USEC": "0"}, None),
        ({"WATCHDOG_USEC": "soon"}, None),
    ],
)
def test_the_watchdog_is_on_only_when_it_is_meant_for_us(environ, seconds):
    environ = {key: value.replace("ours", str(os.getpid())) for key, value in environ.items()}
    assert Notifier(environ).watchdog_interval_s == seconds
