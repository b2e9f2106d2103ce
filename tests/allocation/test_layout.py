import random
from itertools import combinations, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit.allocation._layout import Geometry, arrange
from nfvpermit.allocation._moves import moves

XEON = Geometry.of(11, floor_ways=1, io_mask=0x600)


def contiguous(mask):
    return mask > 0 and "0" not in f"{mask:b}".strip("0")


@pytest.mark.parametrize(
    ("ways", "floor_ways", "io_mask", "blocked", "span", "floor"),
    [
        (11, 1, 0x600, 0, 0x7FF, 0x600),
        (11, 4, 0x600, 0, 0x7FF, 0x780),
        (20, 1, 0xC0001, 0, 0xFFFFF, 0xC0000),
        (12, 1, 0x400, 0, 0xFFF, 0xC00),
        (11, 1, 0x003, 0, 0x7FF, 0x003),
        (15, 1, 0x7FFF, 0, 0x7FFF, 0x4000),
        (16, 2, 0, 0, 0xFFFF, 0xC000),
        (11, 1, 0x600, 0x006, 0x7F8, 0x600),
        (0, 0, 0, 0, 0, 0),
    ],
)
def test_best_effort_keeps_the_io_ways_where_that_leaves_room(
    ways, floor_ways, io_mask, blocked, span, floor
):
    found = Geometry.of(ways, floor_ways=floor_ways, io_mask=io_mask, blocked=blocked)
    assert found == Geometry(span, floor)


def test_the_last_group_fills_a_hole_rather_than_everyone_shifting():
    current = {"b": 0b00001100, "c": 0b00110000, "d": 0b11000000}
    assert arrange(current, dict.fromkeys("bcd", 2), XEON) == current | {"d": 0b11}


def test_a_newcomer_takes_the_ways_of_the_group_that_left():
    current = {"a": 0b000011, "c": 0b110000}
    assert arrange(current, dict.fromkeys("acn", 2), XEON) == current | {"n": 0b001100}


def random_sizes(rng, geometry):
    sizes, left = {}, geometry.pool_ways
    for name in rng.sample("abcde", rng.randint(1, 5)):
        if (size := rng.randint(1, 4)) <= left:
            sizes[name] = size
            left -= size
    return sizes


def ways_taken_over(before, after):
    return sum((mask & ~before.get(name, 0)).bit_count() for name, mask in after.items())


def test_few_more_ways_move_than_in_the_best_of_all_orders():
    rng = random.Random(1)
    masks, ours, best = {}, 0, 0
    for _ in range(500):
        sizes = {name: mask.bit_count() for name, mask in masks.items()}
        name = rng.choice("abcde")
        sizes.pop(name, None)
        if size := min(rng.randint(0, 4), XEON.pool_ways - sum(sizes.values())):
            sizes[name] = size
        after = arrange(masks, sizes, XEON)
        ours += ways_taken_over(masks, after)
        best += min(ways_taken_over(masks, XEON.pack(o, sizes)) for o in permutations(sizes))
        masks = after
    assert best <= ours <= 1.1 * best


geometries = st.builds(
    Geometry.of,
    st.integers(6, 20),
    floor_ways=st.integers(1, 3),
    io_mask=st.sampled_from([0, 0x3, 0x30, 0x600, 0xC0001]),
)


def with_best_effort(masks, geometry):
    default = geometry.span & ~sum(masks.values())
    return {"": default} | {name: masks.get(name, default) for name in "abcde"}


@given(geometries, st.integers())
def test_own_ways_are_never_shared_and_never_given_up_during_a_reshuffle(geometry, seed):
    rng = random.Random(seed)
    now = with_best_effort({}, geometry)
    for _ in range(8):
        sizes = random_sizes(rng, geometry)
        keepers = {name for name in sizes if not now[name] & geometry.floor}
        target = with_best_effort(arrange(now, sizes, geometry), geometry)
        for group, mask in moves(now, target, geometry):
            now[group] = mask
            assert contiguous(mask)
            assert not (group in keepers and mask & geometry.floor)
            for first, second in combinations(now.values(), 2):
                assert not first & second or first & second & geometry.floor == geometry.floor
        assert now == target
        assert {name: now[name].bit_count() for name in sizes} == sizes
        assert arrange(now, sizes, geometry) == {name: now[name] for name in sizes}


@given(geometries, st.integers())
def test_any_masks_that_others_leave_are_put_right(geometry, seed):
    rng = random.Random(seed)
    now = {name: rng.randint(1, geometry.span) for name in ["", *"abcde"]}
    vnfs = {name: mask for name, mask in now.items() if name}
    target = with_best_effort(arrange(vnfs, random_sizes(rng, geometry), geometry), geometry)
    for count, (group, mask) in enumerate(moves(now, target, geometry)):
        now[group] = mask
        assert contiguous(mask)
        assert count < 3 * len(now)
    assert now == target
