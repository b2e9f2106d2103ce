"""Users' text on its way in from a file, and on its way out to a file or a terminal."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from nfvpermit._common.errors import InputError

StrPath = str | os.PathLike[str]

MAX_FILE_BYTES = 64 * 2**20
# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def read_text(path: StrPath, *, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The text of a file however an editor saved it, with plain newlines and composed accents."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}; check the path") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB; split it")
    text = _decode(data, path).replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{path}: the file is empty; save or export it again")
    if text.lstrip().startswith("```"):
        raise InputError(f"{path}: starts with a Markdown code fence; remove the ``` lines")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes, path: StrPath) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: a workbook or an archive, not text; export or unpack it first")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line}: byte 0x{error.object[error.start]:02x} is not "
            f"{(encoding or 'utf-8').upper()}; save the file with the UTF-8 encoding"
        ) from None


def check_output(path: Path, *, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a file that cannot be written, or that is an input, before the work that fills it."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
    if path.resolve() in [source.resolve() for source in inputs if source]:
        raise InputError(f"{path}: is the input, which would be lost; choose another name")
    if not _is_stream(path) and not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} cannot be written to; choose another")


def _is_stream(path: Path) -> bool:
    """Whether it is like /dev/stdout or a pipe, which can be written but not replaced."""
    return path.exists() and not path.is_file()


def write_text(path: StrPath, text: str, *, mode: int = 0o644) -> None:
    """Replace a file in one step, so that a crash leaves either the old text or the new.

    Raises OSError, whose `filename` is `path`.
    """
    target = Path(path)
    if _is_stream(target):
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that it cannot steer a terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text)
