"""Made-up throughput surfaces over (ways, percent), and their tables by brute force."""

import math
import random

from nfvpermit.allocation import Grant

GRID = [Grant(ways, percent) for ways in range(1, 10) for percent in range(10, 100, 10)]
RATES = [float(rate) for rate in range(1, 11)]


def from_rows(rows):
    """The VNF of a known table: exactly the best rate of the rows that a setting covers."""
    return lambda ways, percent: max(
        (rate for rate, w, p in rows if w <= ways and p <= percent), default=0.5
    )


def stepped(seed):
    """A table like the published ones, with a second choice on some rows."""
    draw = random.Random(seed)
    rows, ways, percent = [], draw.choice([1, 2]), 10
    for rate in RATES:
        ways += draw.random() < 0.35
        percent += 10 * (draw.random() < 0.4)
        rows.append((rate, ways, percent))
        if draw.random() < 0.3 and percent > 10:
            rows.append((rate, ways + 1, percent - 10))
    return from_rows(rows)


def bottleneck(seed):
    """The scarcer resource sets the rate, until each has reached its knee."""
    draw = random.Random(seed)
    top, ways_knee, percent_knee = draw.uniform(6, 10.5), draw.uniform(3, 8), draw.uniform(30, 80)
    ways_power, percent_power = draw.uniform(0.5, 1.2), draw.uniform(0.5, 1.2)
    return lambda ways, percent: (
        top * min(1, (ways / ways_knee) ** ways_power, (percent / percent_knee) ** percent_power)
    )


def smooth(seed):
    """Either resource makes up for the other everywhere, so that a rate has many choices."""
    draw = random.Random(seed)
    ways_scale, percent_scale = draw.uniform(1, 5), draw.uniform(10, 50)
    return lambda ways, percent: (
        10.5 * (1 - math.exp(-ways / ways_scale)) * (1 - math.exp(-percent / percent_scale))
    )


def noisy(surface, noise, seed):
    """A measuring function with Gaussian noise."""
    draw = random.Random(f"noise {seed}")
    return lambda point: surface(*point) * max(draw.gauss(1, noise), 0)


def swept_table(surface, rates=RATES, grid=GRID):
    """Each rate's minimal choices, from every point of the grid."""
    return {rate: _extremes([p for p in grid if surface(*p) >= rate], 1) for rate in rates}


def fewest_possible(surface):
    """The points that any method must measure to be sure of the table."""
    needed = {point for choices in swept_table(surface).values() for point in choices}
    for rate in RATES:
        needed.update(_extremes([point for point in GRID if surface(*point) < rate], -1))
    return len(needed)


def _extremes(points, sign):
    return [
        p
        for p in points
        if not any(
            q != p and all(sign * a <= sign * b for a, b in zip(q, p, strict=True)) for q in points
        )
    ]
