"""CURVE keys, in the certificate files that every ZeroMQ binding reads.

pyzmq's own functions for these files import asyncio, and write the secret with the umask's mode.
"""

import re
import struct
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from nfvpermit._common.errors import InputError
from nfvpermit._common.text import StrPath, read_text

MAX_KEY_FILE_BYTES = 2**20
PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_KEY_LENGTH = 40
_KEY_LINE = re.compile(r"""^[ \t]*(public|secret)-key[ \t]*=[ \t]*["']?([^\s"']*)""", re.MULTILINE)


class KeyPair(NamedTuple):
    """Both halves of a key, in Z85."""

    public: str
    secret: str

    @classmethod
    def generate(cls) -> "KeyPair":
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())

    def public_certificate(self) -> str:
        return f"# A public ZeroMQ CURVE key. Hand it out freely.\n{self._public_part()}"

    def secret_certificate(self) -> str:
        return (
            f"# A SECRET ZeroMQ CURVE key. Show it to nobody.\n{self._public_part()}"
            f'    secret-key = "{self.secret}"\n'
        )

    def _public_part(self) -> str:
        return f'metadata\ncurve\n    public-key = "{self.public}"\n'


def is_key(text: str) -> bool:
    """Whether `text` is 32 bytes in Z85."""
    try:
        return len(text) == _KEY_LENGTH and bool(z85.decode(text))
    except (KeyError, ValueError, struct.error):
        return False


def read_public_key(path: StrPath) -> str:
    """The public key of a certificate."""
    keys = _read_certificate(path)
    if "secret" in keys:
        public_file = Path(path).with_suffix(PUBLIC_SUFFIX).name
        raise InputError(f"{path}: holds a secret key; give the public file, {public_file}")
    return _pick("public", keys, path)


def read_key_pair(path: StrPath) -> KeyPair:
    """The keys of a secret certificate."""
    keys = _read_certificate(path)
    if "public" in keys and "secret" not in keys:
        secret_file = Path(path).with_suffix(SECRET_SUFFIX).name
        raise InputError(f"{path}: holds only a public key; give the secret file, {secret_file}")
    secret = _pick("secret", keys, path)
    public = zmq.curve_public(secret.encode()).decode()
    if keys.get("public", public) != public:
        raise InputError(f"{path}: its two keys are not a pair; copy the file again")
    return KeyPair(public, secret)


def _read_certificate(path: StrPath) -> dict[str, str]:
    return dict(_KEY_LINE.findall(read_text(path, max_bytes=MAX_KEY_FILE_BYTES)))


def _pick(half: str, keys: dict[str, str], path: StrPath) -> str:
    # No message quotes the file, which may hold a secret.
    if half not in keys:
        raise InputError(f"{path}: has no {half}-key line; make key files with nfvpermit keygen")
    if not is_key(keys[half]):
        raise InputError(
            f"{path}: its {half}-key is not {_KEY_LENGTH} characters of Z85; copy the file again"
        )
    return keys[half]
