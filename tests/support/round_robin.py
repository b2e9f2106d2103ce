"""A request-by-request simulation of a round-robin accelerator. It uses no formula."""

import math
import random
from typing import NamedTuple


class User(NamedTuple):
    queues: int
    service_ms: float
    offered_kpps: float = math.inf


def simulate(users, requests=20_000, seed=0):
    """Each user's served kpps, with gaps between arrivals and service times drawn at random."""
    rng = random.Random(seed)
    owners = [index for index, user in enumerate(users) for _ in range(user.queues)]
    rates = [users[owner].offered_kpps / users[owner].queues for owner in owners]
    # When the request at the head of each queue arrived, or will.
    heads = [rng.random() / rate if rate else math.inf for rate in rates]
    served, now = [0] * len(users), 0.0
    while sum(served) < requests:
        now = max(now, min(heads))
        for queue, owner in enumerate(owners):
            if heads[queue] <= now:
                now += users[owner].service_ms * rng.uniform(0.7, 1.3)
                served[owner] += 1
                heads[queue] += rng.uniform(0.5, 1.5) / rates[queue]
    return [count / now for count in served]
