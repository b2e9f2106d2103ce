"""Values written as the parts of a scenario file, and settings changed in one."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

from msgspec.structs import asdict

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import KeyPath, format_path
from nfvpermit.simulation._format import THREAD_FIELDS
from nfvpermit.simulation._model import CacheModel, Call, EndpointName, Thread


def endpoint_fragment(threads: Sequence[Thread]) -> dict[str, list[float]]:
    """An entry of `prototypes.microservices.SERVICE`."""
    return {
        key: [
            _tidy(getattr(thread, field) * (1e9 if key == "idle_time" else 1)) for thread in threads
        ]
        for key, field in {"instructions": "instructions", **THREAD_FIELDS}.items()
    }


def chain_fragment(entry: EndpointName, calls: Sequence[Call]) -> dict[str, Any]:
    """An entry of `service_chains`."""
    ids: dict[EndpointName, str] = {}
    nodes: dict[str, dict[str, str]] = {}
    for service, endpoint in dict.fromkeys([entry, *(call.target for call in calls)]):
        node_id = f"{service}.{endpoint}"
        while node_id in nodes:  # names may hold dots themselves
            node_id += "'"
        ids[service, endpoint] = node_id
        nodes[node_id] = {"microservice": service, "endpoint": endpoint}
    edges = {
        f"e{number}": {
            "connection": [ids[call.source], ids[call.target]],
            "request_size": _tidy(call.size_bytes),
        }
        for number, call in enumerate(calls, start=1)
    }
    return {"nodes": nodes, "edges": edges}


def cache_fragment(model: CacheModel) -> dict[str, float]:
    """The `cache_model` table."""
    return {key: _tidy(value) for key, value in asdict(model).items()}


def with_value(data: Any, path: KeyPath, value: object, source: str, at: KeyPath = ()) -> Any:
    """A copy of plain values with `value` at `path`. Missing tables on the way are made."""
    if not path:
        return value
    key = path[0]
    if isinstance(data, dict):
        inner = data.get(key, {})
    elif isinstance(data, list) and isinstance(key, int):
        inner = data[key]
    else:
        place = ": ".join(filter(None, (source, format_path(at))))
        raise InputError(f"{place}: {quoted(data)} must be a table of keys and values")
    changed = copy(data)
    changed[key] = with_value(inner, path[1:], value, source, (*at, key))
    return changed


def walk(data: object, at: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    """Every value inside plain values, with its path."""
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield (*at, key), value
            yield from walk(value, (*at, key))


def _tidy(number: float) -> float:
    """Six digits are more than any counter repeats to; large counts become whole numbers."""
    return round(number) if number >= 1e5 or number == round(number) else float(f"{number:.6g}")
