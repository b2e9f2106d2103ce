"""A client's bytes as a typed request, in a time that is short whatever they are; and back."""

import re
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from nfvpermit._common import schema
from nfvpermit._common.endpoints import MAX_BATCH_BYTES, MAX_BATCH_REQUESTS, MAX_REQUEST_BYTES
from nfvpermit._common.errors import InputError
from nfvpermit.daemon.api.operations import Refusal

MAX_NESTING = 16
MAX_ID_BYTES = 1024
# Listing every mistake takes Python's time for each value, so a larger request hears of its first.
_MAX_VALUES_EXPLAINED = 48
_MAX_BYTES_EXPLAINED = 1024
_MAX_MESSAGE_LENGTH = 300
_SHAPE = "send one msgpack map, such as {'op': 'status'}"

T = TypeVar("T")


class Header(Struct, frozen=True):
    """The keys that every message may have, still encoded. A missing one is empty."""

    op: Raw = Raw()
    v: Raw = Raw()
    id: Raw = Raw()


class Batch(Header, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Its requests stay encoded until their turn comes."""

    requests: Annotated[list[Raw], Meta(max_length=MAX_BATCH_REQUESTS)]


_HEADER = msgspec.msgpack.Decoder(Header)
_BATCH = msgspec.msgpack.Decoder(Batch)
_FIELDS = msgspec.msgpack.Decoder(dict[str, Raw])
_PLAIN = msgspec.msgpack.Decoder()
_ENCODER = msgspec.msgpack.Encoder()


def read_header(data: bytes) -> Header:
    """Check that `data` is one whole map, without building what it holds."""
    if len(data) > MAX_BATCH_BYTES:
        raise _too_large(data)
    try:
        header = _HEADER.decode(data)
    except RecursionError:
        raise _too_deep() from None
    except msgspec.ValidationError:
        hint = "this looks like JSON" if data.startswith(b"{") else "not a map with text for keys"
        raise InputError(f"{hint}; {_SHAPE}") from None
    except ValueError as error:
        raise InputError(f"not msgpack ({error}); {_SHAPE}") from None
    for key, value in (("op", header.op), ("v", header.v), ("id", header.id)):
        if len(value) > MAX_ID_BYTES:
            raise Refusal("too_large", f"{key}: longer than {MAX_ID_BYTES:,} bytes; shorten it")
    return header


def read_value(data: bytes | Raw) -> Any:
    """A small part of a message that `read_header` has passed, as plain values."""
    try:
        value = _PLAIN.decode(data)
    except RecursionError:
        raise _too_deep() from None
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"holds a value that cannot be read ({error}); {_SHAPE}") from None
    if isinstance(value, dict | list):
        _count_values(value)
    return value


def read_batch(data: bytes) -> list[Raw]:
    """The requests of a batch."""
    try:
        return _BATCH.decode(data).requests
    except ValueError as error:
        if "length <=" in str(error):
            problem = f"requests: more than the limit of {MAX_BATCH_REQUESTS:,}; split the batch"
            raise Refusal("too_large", problem) from None
        raise InputError(f"{_reworded(error)}; a batch holds a list named requests") from None


def read_request(data: bytes, into: type[T]) -> T:
    """The message less its header, or an InputError that names the fields at fault."""
    if len(data) > MAX_REQUEST_BYTES:
        raise _too_large(data)
    body = data
    try:
        body = _without_header(data)
        return msgspec.msgpack.decode(body, type=into)
    except (ValueError, OverflowError, RecursionError) as error:
        first_mistake = InputError(_reworded(error))
    if len(body) > _MAX_BYTES_EXPLAINED:
        raise first_mistake
    fields = read_value(body)
    if _count_values(fields) > _MAX_VALUES_EXPLAINED:
        raise first_mistake
    return schema.convert(fields, into, "")


def _without_header(data: bytes) -> bytes:
    fields = _FIELDS.decode(data)
    for key in Header.__struct_fields__:
        fields.pop(key, None)
    return _ENCODER.encode(fields)


def _count_values(value: object) -> int:
    """How many values a small `value` holds. Raises InputError if it is nested too deeply."""
    level, count = [value], 0
    for _ in range(MAX_NESTING + 1):
        parents = [parent for parent in level if isinstance(parent, dict | list)]
        if not parents:
            return count
        level = [child for p in parents for child in (p.values() if isinstance(p, dict) else p)]
        count += len(level)
    raise _too_deep()


def encode(value: object) -> bytes:
    """A result, an error or an event as msgpack."""
    try:
        return _ENCODER.encode(value)
    except UnicodeEncodeError:
        return _ENCODER.encode(as_utf8(msgspec.to_builtins(value)))


def as_utf8(value: Any) -> Any:
    """Plain values, with the bytes of any file name that is not UTF-8 spelt out."""
    match value:
        case str():
            return value.encode(errors="backslashreplace").decode()
        case dict():
            return {as_utf8(key): as_utf8(item) for key, item in value.items()}
        case list() | tuple():
            return [as_utf8(item) for item in value]
    return value


def _reworded(error: Exception) -> str:
    """msgspec's "Expected `float` - at `$.a.b`" in the order of our other messages."""
    problem, _, place = str(error).rpartition(" - at `$")
    if not problem:
        problem, place = place, ""
    problem = re.sub("^(Object|Expected)", lambda word: word[0].lower(), problem)
    place = place.strip(".`")[:_MAX_MESSAGE_LENGTH]
    return f"{place}{': ' if place else ''}{problem[:_MAX_MESSAGE_LENGTH]}"


def _too_large(data: bytes) -> Refusal:
    return Refusal(
        "too_large",
        f"the message has {len(data):,} bytes, and the limit is {MAX_REQUEST_BYTES:,} for a "
        f"request and {MAX_BATCH_BYTES:,} for a batch; split it",
    )


def _too_deep() -> InputError:
    return InputError(f"nested deeper than the limit of {MAX_NESTING} levels; flatten it")
