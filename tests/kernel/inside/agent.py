"""Answers the host's calls, a line of JSON each, on a virtio serial port."""

import io
import json
import sys
import traceback
from importlib import import_module
from pathlib import Path

# Commands are forked from this process, so it imports them once for all.
_PRELOADED = (
    *(f"nfvpermit.cli.{name}" for name in ("app", "check", "reset", "run")),
    "nfvpermit.daemon.service",
    "tests.kernel.inside.commands",
    "tests.kernel.inside.files",
)
# Imported on demand in the guest, but compiled beforehand like the others.
_LATER = ("nfvpermit.cli.reload", "nfvpermit.cli.profile", "tests.kernel.inside.recording")


def answer(request):
    module, name, arguments, options = json.loads(request)
    try:
        return {"result": getattr(import_module(module), name)(*arguments, **options)}
    except OSError as error:
        if error.errno:
            return {"errno": error.errno, "path": error.filename and str(error.filename)}
        return {"traceback": traceback.format_exc()}
    except Exception:
        return {"traceback": traceback.format_exc()}


def serve():
    (port,) = Path("/dev").glob("vport*p1")
    with port.open("r+b", buffering=0) as raw:
        channel = io.BufferedRWPair(raw, raw)
        reply = {"result": "ready"}
        while True:
            channel.write(json.dumps(reply).encode() + b"\n")
            channel.flush()
            reply = answer(channel.readline())


if __name__ == "__main__":
    only_import = "--only-import" in sys.argv
    for module in _PRELOADED + _LATER * only_import:
        import_module(module)
    if not only_import:
        serve()
