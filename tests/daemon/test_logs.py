"""A log that cannot be written must not stop the daemon."""

import json
import os
from pathlib import Path

import pytest
import structlog

from nfvpermit.daemon.logs import configure_logging


@pytest.fixture
def log():
    before = structlog.get_config()
    configure_logging()
    yield structlog.get_logger()
    structlog.configure(**before)


def test_a_stalled_reader_loses_lines_and_is_told_how_many(log, monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb", buffering=0) as reader, os.fdopen(writing, "w") as writer:
        monkeypatch.setattr("sys.stderr", writer)
        for _ in range(2000):
            log.info("x" * 1000)
        kept = len(reader.read(2**21).splitlines())
        log.info("again")
        notice, line = (json.loads(text)["event"] for text in reader.read(4096).splitlines())
    assert (notice.split()[0], line) == (str(2000 - kept), "again")


def test_a_reader_that_has_gone_a_full_disk_and_no_stderr(log, monkeypatch, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    file = tmp_path / "log"
    with os.fdopen(writing, "w") as gone, Path("/dev/full").open("w") as full, file.open("w") as ok:
        for outlet in (gone, full, None, ok):
            monkeypatch.setattr("sys.stderr", outlet)
            log.info("hello")
    assert "3 lines were lost" in file.read_text()
