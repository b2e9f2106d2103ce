"""`nfvpermit keygen`: a CURVE key pair for the API over tcp."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, KeyPair
from nfvpermit._common.text import write_text
from nfvpermit.cli._options import Json, command_app
from nfvpermit.cli._output import show, show_json

app = command_app()


@app.command()
def keygen(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME", help="The name of the key's owner. It may start with a folder."
        ),
    ],
    as_json: Json = False,
) -> None:
    """Make a key pair for the API over TCP.

    Writes the public key to NAME.key, and the secret to NAME.key_secret, which only you can read.
    The daemon needs one pair, and so does each client. No file is ever overwritten.

    \b
    Example:
      nfvpermit keygen keys/operator
    """
    public_file, secret_file = _free_paths(name)
    keys = KeyPair.generate()
    secret_file.parent.mkdir(parents=True, exist_ok=True)
    write_text(secret_file, keys.secret_certificate(), mode=0o600)
    try:
        write_text(public_file, keys.public_certificate())
    except OSError:
        secret_file.unlink()
        raise
    if as_json:
        files = {"public_key_file": str(public_file), "secret_key_file": str(secret_file)}
        show_json({"public_key": keys.public, **files})
    else:
        show(*_next_steps(keys, public_file, secret_file))


def _free_paths(name: str) -> tuple[Path, Path]:
    stem = name.removesuffix(SECRET_SUFFIX).removesuffix(PUBLIC_SUFFIX)
    if stem.rpartition("/")[2] in ("", ".", "..") or not stem.isprintable():
        raise InputError(f"{quoted(name)} is not a name for a key; give one such as keys/operator")
    paths = Path(stem + PUBLIC_SUFFIX), Path(stem + SECRET_SUFFIX)
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise InputError(*(f"{path}: exists; remove it, or choose another name" for path in taken))
    if files := [folder for folder in paths[0].parents if folder.is_file()]:
        raise InputError(f"{files[0]}: is a file, not a folder; choose another name")
    return paths


def _next_steps(keys: KeyPair, public_file: Path, secret_file: Path) -> list[str]:
    def toml(text: object) -> str:
        return json.dumps(str(text), ensure_ascii=False)

    return [
        f"Wrote {public_file} (public) and {secret_file} (secret).",
        "",
        f"For a daemon, give its clients {public_file.name} and put this in its config:",
        "  [api]",
        f"  secret_key_file = {toml(secret_file.absolute())}",
        "",
        f"For a client, pass --key {secret_file} and put this in each daemon's config:",
        "  [[api.client]]",
        f"  name = {toml(public_file.stem)}",
        f"  public_key = {toml(keys.public)}",
        '  access = "read-only"   # or "write"',
    ]
