"""Reads protobuf's wire format. The few fields that we need are not worth a 3 MiB library."""

from collections.abc import Iterator

_VARINT, _FIXED_64, _BYTES, _FIXED_32 = 0, 1, 2, 5


class Message:
    """One message's fields, by number. Raises ValueError for bytes that are not a message."""

    def __init__(self, data: bytes) -> None:
        self._fields: dict[int, list[int | bytes]] = {}
        for number, value in fields(data):
            self._fields.setdefault(number, []).append(value)

    def integer(self, number: int) -> int:
        """An unsigned field. Zero is never sent."""
        value = self._fields.get(number, [0])[-1]
        return value if isinstance(value, int) else 0

    def text(self, number: int) -> str:
        """A string field."""
        return self._last_bytes(number).decode(errors="replace")

    def message(self, number: int) -> "Message":
        """A nested message, which is empty if it was not sent."""
        return Message(self._last_bytes(number))

    def mapping(self, number: int) -> dict[str, str]:
        """A map from strings to strings."""
        entries = (Message(v) for v in self._fields.get(number, ()) if isinstance(v, bytes))
        return {entry.text(1): entry.text(2) for entry in entries}

    def _last_bytes(self, number: int) -> bytes:
        value = self._fields.get(number, [b""])[-1]
        return value if isinstance(value, bytes) else b""


def fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Each field's number and value, in the order sent, decoding only as far as is asked."""
    at, end = 0, len(data)
    while at < end:
        key, at = _varint(data, at)
        if (kind := key & 7) == _VARINT:
            value, at = _varint(data, at)
            yield key >> 3, value
            continue
        if kind == _BYTES:
            length, at = _varint(data, at)
        elif kind in (_FIXED_64, _FIXED_32):
            length = 8 if kind == _FIXED_64 else 4
        else:
            raise ValueError(f"unknown wire type {kind}")
        if at + length > end:
            raise ValueError("a field is cut short")
        yield key >> 3, data[at : at + length]
        at += length


def repeated(data: bytes, number: int) -> list[bytes]:
    """The messages or strings of one repeated field, still encoded."""
    return [value for found, value in fields(data) if found == number and isinstance(value, bytes)]


def nested(number: int, content: bytes) -> bytes:
    """A string or message as field `number`, which is below 16."""
    header, length = bytearray([number << 3 | _BYTES]), len(content)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*header, length]) + content


def _varint(data: bytes, at: int) -> tuple[int, int]:
    try:
        if (value := data[at]) < 0x80:
            return value, at + 1
        value &= 0x7F
        for shift in range(7, 70, 7):
            at += 1
            value |= (data[at] & 0x7F) << shift
            if data[at] < 0x80:
                return value, at + 1
    except IndexError:
        raise ValueError("a number is cut short") from None
    raise ValueError("a number has more than 64 bits")
