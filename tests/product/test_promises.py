"""Pins what other programs rely on: Python names, options, config keys and the API's fields.

A line of `pinned/` may never change or go. A new one is a new promise: add it deliberately.
"""

import dataclasses
import inspect
import re
from enum import Enum
from importlib import import_module
from pathlib import Path

import pytest
from msgspec import inspect as types

from nfvpermit.daemon.api.handlers import operations
from nfvpermit.daemon.config.settings import Settings
from nfvpermit.daemon.planner import Admission
from nfvpermit.daemon.status import Event, Status
from tests.support.commands import all_commands
from tests.support.needs import REPO
from tests.support.rig import Rig, vnf

PUBLIC_MODULES = [
    "nfvpermit",
    "nfvpermit.allocation",
    "nfvpermit.chains",
    "nfvpermit.client",
    "nfvpermit.prediction",
    "nfvpermit.simulation",
]
DOCUMENTED_AS_PRIVATE = (
    "nfvpermit.allocation.Demand(advice)",
    "nfvpermit.allocation.replay(simulated)",
    "nfvpermit.allocation.Profile.ladder",
    "nfvpermit.prediction.Model(",
)


def parameters(name, function):
    """A line for each parameter, so that adding an optional one changes no other."""
    try:
        found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    except ValueError:  # a built-in constructor
        return
    for position, parameter in enumerate(found):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"#{position}"
        need = "required" if parameter.default is parameter.empty else "optional"
        yield f"{name}({parameter.name}) {place} {need}"


def members(name, value):
    yield name
    if isinstance(value, type) and issubclass(value, Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif isinstance(value, type):
        yield from parameters(name, value)
        fields = (
            {f.name for f in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else ()
        )
        own = (vars(base) for base in value.__mro__ if base.__module__.startswith("nfvpermit"))
        for key, member in {k: v for table in own for k, v in table.items()}.items():
            if key.startswith("_") or key in fields or inspect.isdatadescriptor(member):
                yield from [f"{name}.{key}"] * (isinstance(member, property) and key[0] != "_")
            else:
                yield from members(f"{name}.{key}", getattr(value, key))
    elif callable(value):
        yield from parameters(name, value)


def python_names(_):
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            lines = members(f"{module.__name__}.{name}", getattr(module, name))
            yield from (line for line in lines if not line.startswith(DOCUMENTED_AS_PRIVATE))


def options(_):
    for name, command in all_commands().items():
        yield name
        for option in command.params:
            flags = (
                option.opts if option.opts[0].startswith("-") else [option.metavar or "ARGUMENT"]
            )
            need = " required" * option.required
            yield from (f"{name} {flag}{need}" for flag in (*flags, *option.secondary_opts))


def keys(path, kind):
    for inner in getattr(kind, "types", ()):
        yield from keys(path, inner)
    for holder, suffix in (("type", ""), ("item_type", "[]"), ("value_type", ".*")):
        if hasattr(kind, holder):
            yield from keys(path + suffix, getattr(kind, holder))
    for field in getattr(kind, "fields", ()):
        yield f"{path}.{field.encode_name}"
        yield from keys(f"{path}.{field.encode_name}", field.type)


def config_keys(_):
    return keys("config", types.type_info(Settings))


def api_fields(folder):
    with Rig(folder, vnf("a", cpus="1")) as rig:
        served = operations(rig.controller, None, None)
    for name, operation in served.items():
        yield f"{name} {'changes' if operation.changes else 'reads'}"
        yield from keys(f"{name}.request", types.type_info(operation.request))
    for name, result in {
        "status.result": Status,
        "admit.result": Admission,
        "event": Event,
    }.items():
        yield from keys(name, types.type_info(result))


@pytest.mark.parametrize("surface", [python_names, options, config_keys, api_fields])
def test_promises_are_kept_and_made_deliberately(tmp_path, surface):
    pinned = Path(__file__).parent / "pinned" / f"{surface.__name__}.txt"
    promised, present = set(pinned.read_text().splitlines()), set(surface(tmp_path))
    # What was required may become optional.
    relaxed = {line: re.sub(" required$", "", line) for line in promised}
    broken = [
        line
        for line in promised
        if not {line, relaxed[line], f"{relaxed[line]} optional"} & present
    ]
    assert sorted(broken) == [], "a promise is broken"
    assert sorted(present - promised) == [], (
        f"if these are meant to be public, add them to {pinned}"
    )


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_public_name_is_documented(module):
    page = (REPO / "docs/reference/python-api.md").read_text()
    assert [name for name in import_module(module).__all__ if f"`{name}`" not in page] == []
