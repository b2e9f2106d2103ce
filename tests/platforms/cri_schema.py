"""The CRI's real schema, taken out of containerd's binary, to judge our decoder by."""

import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from tests.support.needs import need_program

_GZIP_HEADER = bytes.fromhex("1f8b080000000000")


@cache
def cri_messages():
    """The message classes of `runtime.v1`, as attributes."""
    binary = Path(need_program("containerd")).read_bytes()
    for hit in re.finditer(re.escape(_GZIP_HEADER), binary):
        with suppress(zlib.error, DecodeError):
            data = zlib.decompressobj(31).decompress(binary[hit.start() : hit.start() + 2**16])
            file = descriptor_pb2.FileDescriptorProto.FromString(data)
            if file.package == "runtime.v1":
                del file.dependency[:]
                types = descriptor_pool.DescriptorPool().Add(file).message_types_by_name
                classes = {name: message_factory.GetMessageClass(t) for name, t in types.items()}
                return SimpleNamespace(**classes)
    raise AssertionError("containerd's binary holds no schema of runtime.v1")
