"""Users' text on its way in from a file, and on its way out to a file or a terminal."""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from nfvpermit._common.errors import InputError

StrPath = str | os.PathLike[str]

MAX_FILE_BYTES = 64 * 2**20
LEGACY_ERRORS = "nfvpermit-windows-1252"  # the `errors` of a file that is not all UTF-8
_BLOCK_BYTES = 2**20
# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY_RECORDINGS = {
    b"RRD\0": "export it with rrdtool fetch FILE AVERAGE",
    b"\x96\xd5\x75\x21": "export it with sadf -d FILE -- -n DEV",
    b"PERFILE2": "give what perf stat prints",
}
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def read_text(path: StrPath, *, max_bytes: int = MAX_FILE_BYTES, legacy: bool = False) -> str:
    """The text of a file however an editor saved it, with plain newlines and composed accents.

    With `legacy`, bytes that are not UTF-8 are read as Windows-1252, in which Excel saves CSV.
    """
    with open_text(path, max_bytes=max_bytes, legacy=legacy) as file:
        return unicodedata.normalize("NFC", file.read())


@contextmanager
def open_text(path: StrPath, *, max_bytes: int, legacy: bool = False) -> Iterator[TextIO]:
    """As `read_text`, for a file too large to hold. It can be read again after `seek(0)`."""
    with ExitStack() as stack:
        try:
            file: BinaryIO = stack.enter_context(Path(path).open("rb"))
            size = os.fstat(file.fileno()).st_size
            if not size or not file.seekable():  # a pipe, a device or a file of /proc
                file = io.BytesIO(data := file.read(max_bytes + 1))
                size = len(data)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{path}: cannot be read: {reason}; check the path") from None
        if size > max_bytes:
            limit = f"{max_bytes / 2**20:g} MiB"
            raise InputError(f"{path}: larger than the limit of {limit}; split it")
        encoding, errors = _encoding_of(file, path, legacy)
        file.seek(0)
        text = stack.enter_context(io.TextIOWrapper(file, encoding, errors))
        start = next(filter(None, map(str.strip, iter(lambda: text.read(4096), ""))), "")
        if not start:
            raise InputError(f"{path}: the file is empty; save or export it again")
        if start.startswith("```"):
            raise InputError(f"{path}: starts with a Markdown code fence; remove the ``` lines")
        text.seek(0)
        yield text


def _encoding_of(file: BinaryIO, path: StrPath, legacy: bool) -> tuple[str, str]:
    """The encoding that the file's first bytes declare, and the error handler that it needs."""
    block = file.read(_BLOCK_BYTES)
    if block.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: a workbook or an archive, not text; export or unpack it first")
    for start, remedy in _BINARY_RECORDINGS.items():
        if block.startswith(start):
            raise InputError(f"{path}: a binary recording, not text; {remedy}")
    declared = next((name for mark, name in _BYTE_ORDER_MARKS if block.startswith(mark)), None)
    if declared is None and len(block) > 1 and block[:2].count(0) == 1:
        declared = "utf-16-le" if block[0] else "utf-16-be"
    decoder, line = codecs.getincrementaldecoder(declared or "utf-8")(), 1
    try:
        while block:
            line += decoder.decode(block).count("\n")
            block = file.read(_BLOCK_BYTES)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        if legacy and declared is None:
            return "utf-8", LEGACY_ERRORS
        line += error.object.count(b"\n", 0, error.start)
        raise InputError(
            f"{path}: line {line}: byte 0x{error.object[error.start]:02x} is not "
            f"{(declared or 'utf-8').upper().removesuffix('-SIG')}; "
            "save the file with the UTF-8 encoding"
        ) from None
    return declared or "utf-8", "replace"  # in case the file grows while it is read


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LEGACY_ERRORS, _as_windows_1252)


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
        target.write_text(text, encoding="utf-8", errors="backslashreplace")
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(
            descriptor, "w", encoding="utf-8", errors="backslashreplace", newline=""
        ) as file:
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
