import pytest

from nfvpermit.allocation import Grant, load_profiles
from nfvpermit.profiling.table_search import find_table, round_rates
from tests.support import surfaces
from tests.support.surfaces import GRID, RATES, noisy, swept_table

FAMILIES = [surfaces.stepped, surfaces.bottleneck, surfaces.smooth]


def search(surface, noise=0.0, seed=0, grid=GRID, **options):
    calls = []
    reading = noisy(surface, noise, seed)
    table = find_table(grid, lambda at: calls.append(at) or reading(at), rates=RATES, **options)
    return table, calls


def worst_shortfall(table, surface):
    return max(1 - surface(*at) / rate for rate, points in table.choices.items() for at in points)


@pytest.mark.parametrize("name", load_profiles())
def test_the_published_tables_are_recovered_in_half_a_sweep(name):
    surface = surfaces.from_rows([(rate, *grant) for rate, grant in load_profiles()[name].rows])
    table, calls = search(surface)
    assert table.choices == swept_table(surface)
    assert len(calls) < len(GRID) / 2


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_surfaces_with_a_knee_are_recovered_in_half_a_sweep(family):
    for surface in map(family, range(40)):
        table, calls = search(surface)
        assert table.choices == swept_table(surface)
        assert len(calls) < len(GRID) / 2


def test_smooth_surfaces_are_recovered_near_the_fewest_points_possible():
    for surface in map(surfaces.smooth, range(12)):
        table, _ = search(surface)
        assert table.choices == swept_table(surface)
        assert len(table.surface) <= 1.4 * surfaces.fewest_possible(surface)


@pytest.mark.parametrize("family", FAMILIES)
def test_with_2_percent_noise_choices_are_neither_short_nor_wasteful(family):
    for seed in range(12):
        surface = family(seed)
        table, _ = search(surface, 0.02, seed)
        assert worst_shortfall(table, surface) <= 0.05
        for rate, choices in table.choices.items():
            ample = [at for at in GRID if surface(*at) >= 1.08 * rate]
            assert all(any(map(at.covers, choices)) for at in ample)


def test_a_plateau_just_over_5_percent_short_is_never_recorded():
    def surface(ways, percent):
        return 10 if (ways, percent) == GRID[-1] else 0.949 * 6

    for seed in range(40):
        assert worst_shortfall(search(surface, 0.02, seed)[0], surface) <= 0.05


def test_noise_is_found_even_if_the_generator_hides_it_at_the_top():
    reading = noisy(surfaces.smooth(1), 0.02, 1)
    table = find_table(GRID, lambda at: min(reading(at), 6.0), rates=[2, 4, 6])
    assert 0.01 < table.surface.noise < 0.04


@pytest.mark.parametrize("grid", [[Grant(w, 0) for w in range(2, 19)], [Grant(0, 50)]])
def test_one_resource_or_one_setting_is_enough(grid):
    def surface(ways, percent):
        return min(ways * 0.7 + percent / 20, 10)

    assert search(surface, grid=grid)[0].choices == swept_table(surface, grid=grid)


def test_a_quota_leaves_a_safe_table_with_every_rate():
    surface = surfaces.smooth(3)
    table, calls = search(surface, quota=30)
    assert (len(set(calls)), table.complete) == (30, False)
    assert worst_shortfall(table, surface) <= 0
    assert [bool(c) for c in table.choices.values()] == [surface(*GRID[-1]) >= r for r in RATES]


def test_a_setting_gets_no_credit_that_a_larger_one_cannot_keep():
    table, _ = search(lambda ways, percent: 4 if percent == 90 else min(ways, 8))
    assert max(rate for rate, choices in table.choices.items() if choices) == 4
    assert all(larger.percent == 90 for _, larger in table.contradictions)
    assert table.contradictions


@pytest.mark.parametrize(
    ("best", "step", "last"), [(10.4, 1, 10), (14.9, 2, 14), (98, 10, 90), (0.7, 0.1, 0.7)]
)
def test_default_rates_are_round(best, step, last):
    rates = round_rates(best)
    assert (rates[0], rates[-1], len(rates)) == (step, last, round(last / step))
