"""Seeded API requests that are each wrong in some way, whatever daemon gets them."""

import copy
import json
import random

import msgpack

from nfvpermit._common.endpoints import MAX_BATCH_BYTES, MAX_BATCH_REQUESTS, MAX_REQUEST_BYTES

TRAFFIC = {"flows": 16000, "packet_size": 1500, "mtbr": 600}
COMPETITOR = {
    "counters": {
        "ipc": 1.5,
        "irt": 4e9,
        "l2crd": 5e7,
        "l2cwr": 5e7,
        "memrd": 2e7,
        "memwr": 1e7,
        "wss": 8,
    },
    "accelerators": {"regex": {"queues": 1, "solo_kpps": 2100}},
}
PREDICT = {"op": "predict", "nf": "flowmonitor", "traffic": TRAFFIC, "competitors": [COMPETITOR]}
# Each is answered by a daemon with a pushed VNF named fw.
WELL_FORMED = [
    {"op": "status", "v": 1},
    {"op": "report", "vnf": "fw", "rate_gbps": 1.5},
    {"op": "admit", "profile": "firewall", "rate_gbps": 2},
    {"op": "models"},
    PREDICT,
    {**PREDICT, "op": "diagnose"},
]
# No field takes any of these.
WRONG_VALUES = [
    True,
    -1,
    -(2**63),
    float("nan"),
    float("inf"),
    "no such name\n\x1b[2J\0",
    b"bytes",
    [[1]],
    {1: 2},
    {"unknown": None},
    msgpack.ExtType(5, b"x"),
    msgpack.Timestamp(2**60),
]


def malformed_requests(count, seed):
    """`count` messages, each a list of frames."""
    rng = random.Random(seed)
    makers = {
        _noise: 15,
        _cut_or_padded: 15,
        _wrong_value: 35,
        _wrong_keys: 15,
        _not_a_map: 5,
        _deep: 8,
        _lying_length: 5,
        _oversized: 1,
    }
    for make in rng.choices(list(makers), list(makers.values()), k=count):
        yield [make(rng)] + [b"more"] * rng.choices([0, 1, 40], [98, 1, 1])[0]


def _sample(rng):
    return copy.deepcopy(rng.choice(WELL_FORMED))


def _places(value):
    """Every container and key below `value`."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


def _noise(rng):
    return rng.randbytes(rng.choice([0, 1, 2, 10, 100, 3000]))


def _cut_or_padded(rng):
    data = msgpack.packb(_sample(rng))
    return rng.choice([data[: rng.randrange(len(data))], data + rng.randbytes(rng.randint(1, 9))])


def _wrong_value(rng):
    request = _sample(rng)
    container, key = rng.choice(list(_places(request)))
    container[key] = rng.choice(WRONG_VALUES)
    return msgpack.packb(request)


def _wrong_keys(rng):
    request = _sample(rng)
    if rng.random() < 0.2:
        del request["op"]
    else:
        name = rng.randbytes(2)
        request[rng.choice([name.hex(), name.hex(), name, len(name)])] = 0
        more = rng.choices([0, 5, 40, 2000], [70, 15, 12, 3])[0]
        request |= {f"key{number}": 0 for number in range(more)}
    return msgpack.packb(request)


def _not_a_map(rng):
    request = _sample(rng)
    others = [json.dumps(request).encode(), msgpack.packb([request])]
    return rng.choice([*others, msgpack.packb(rng.choice(WRONG_VALUES))])


def _with_field(rng, encoded):
    """A predict request of which one field is these bytes."""
    fields = {key: msgpack.packb(value) for key, value in PREDICT.items()}
    fields[rng.choice([*fields, "id", "v"])] = encoded
    pairs = (msgpack.packb(key) + value for key, value in fields.items())
    return bytes([0x80 + len(fields)]) + b"".join(pairs)


def _deep(rng):
    level = rng.choice([b"\x91", b"\x81\xa1a"])
    return _with_field(rng, level * rng.choice([17, 100, 900, 990, 5000, 50_000]) + b"\x00")


def _lying_length(rng):
    header = rng.choice([b"\xdd", b"\xdf", b"\xdb", b"\xc6", b"\xc9"])
    length = rng.choice([2**32 - 1, 2**31, 20_000]).to_bytes(4, "big")
    return _with_field(rng, (header + length) * rng.choice([1, 500]))


def _oversized(rng):
    if rng.random() < 0.3:
        return msgpack.packb({"op": "batch", "requests": [{}] * (MAX_BATCH_REQUESTS + 1)})
    count = rng.choice([MAX_REQUEST_BYTES - 500, MAX_BATCH_BYTES - 500, 3 * MAX_BATCH_BYTES])
    return _with_field(rng, b"\xdd" + count.to_bytes(4, "big") + b"\x90" * count)
