"""Fitting Eq. 10 and 11: known coefficients come back from noisy measurements."""

import json
import random
from itertools import product
from math import log

import pytest
from msgspec.structs import astuple

from nfvpermit import InputError
from nfvpermit.simulation import CacheMeasurement, CacheModel, fit_cache_model, load_scenarios
from nfvpermit.simulation._cache_file import read_cache_measurements
from tests.support.simulation import EXAMPLES, edited_example

SHARES, THREADS = (50, 100, 200, 400, 700, 1000), (1, 2, 4, 8, 16)
GRID = list(product(SHARES, THREADS))
APART = [(m, None) for m in SHARES] + [(None, n) for n in THREADS]


def rate(known, millicores, threads):
    by_share = 1 + known[1] + known[0] * log(millicores) if millicores else 1
    return by_share * (1 + known[3] + known[2] * log(threads) if threads else 1)


def measured(known, settings, noise=0.0, seed=0):
    rng = random.Random(seed)
    return [
        CacheMeasurement(
            millicores=m, threads=n, relative_miss_rate=rate(known, m, n) * rng.gauss(1, noise)
        )
        for m, n in settings
    ]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("known", "settings"),
    [((-0.2, 1.4, 0.3, 0), GRID * 10), ((-0.025, 0.18, 0.033, 0.05), APART * 30)],
)
def test_known_coefficients_are_recovered_from_noise(known, settings, seed):
    fit = fit_cache_model(measured(known, settings, 0.02, seed))
    slopes, intercepts = astuple(fit.model)[::2], astuple(fit.model)[1::2]
    assert slopes == pytest.approx(known[::2], rel=0.05, abs=0.004)
    assert intercepts == pytest.approx(known[1::2], rel=0.03, abs=0.02)
    assert (fit.error_percent, fit.warnings) == (pytest.approx(2, abs=0.3), [])


def test_two_intercepts_that_cannot_be_told_apart_still_predict_alike():
    known = (-0.1, 0.7, 0.2, 0.3)
    found = astuple(fit_cache_model(measured(known, GRID)).model)
    assert found[3] == 0
    assert [rate(found, *at) for at in GRID] == pytest.approx([rate(known, *at) for at in GRID])


def test_an_effect_that_was_not_varied_keeps_its_default():
    known = (-0.1, 0.7, *astuple(CacheModel())[2:])
    fit = fit_cache_model(measured(known, [(m, 1) for m in SHARES]))
    assert astuple(fit.model) == pytest.approx(known)
    assert "do not vary threads" in fit.warnings[0]


def test_a_setting_left_out_among_whole_rows_is_warned_of():
    fit = fit_cache_model(measured((0, 0, 0, 0), [*GRID, (None, 2)]))
    assert "left out in 1 of 31 measurements" in fit.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "vary neither"),
        ([(100, 1), (200, 2)], "too few"),
        ([(1000 / n, n) for n in THREADS], "cannot be told apart"),
        ([(0.5, 1)], "millicores: 0.5 must be 1 or more"),
    ],
)
def test_measurements_that_settle_nothing(settings, message):
    with pytest.raises(InputError, match=message):
        fit_cache_model(measured((0, 0, 0, 0), settings))


def test_each_endpoint_is_compared_with_itself_alone(cli, tmp_path):
    known = (-0.1, 0.1 * log(1000), 0.2, 0)
    rows = [
        f"{name},{m},{n},1000000,{1e6 * alone * rate(known, m, n):.0f}"
        for name, alone in (("scan", 0.1), ("log", 0.02))
        for m, n in GRID
    ]
    header = "Endpoint,Millicores,Threads,cache-references,cache-misses"
    (table := tmp_path / "misses.csv").write_text("\n".join([header, *rows]))
    file = edited_example(tmp_path, {}, "minimal.json")
    assert "Fitted 60 measurements" in cli("scenario", "cache", table, "--into", file).out
    assert astuple(load_scenarios(file)["1"].cache_model) == pytest.approx(known, abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "millicores,threads,Miss rate (%),isolated_miss_rate\n500,1,15,0.12",
        "millicores,threads,miss_rate,isolated_miss_rate\n500m,1,0.15,12 %",
    ],
)
def test_percentages_and_kubernetes_quantities(tmp_path, text):
    (table := tmp_path / "misses.csv").write_text(text)
    [row] = read_cache_measurements(table)
    assert (row.millicores, row.relative_miss_rate) == (500, pytest.approx(1.25))


def test_the_example_prints_only_json(cli):
    assert list(json.loads(cli("scenario", "cache", EXAMPLES / "ids-misses.csv").out)) == [
        "cache_model"
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("millicores,threads\n1,1", "has no miss rate"),
        ("millicores,threads,miss_rate\n100,1,0.2\n200,1,0.1", "no row has 1000 millicores"),
        ("millicores,threads,miss_rate\n1000,0,0.2", "line 2, column 'threads'"),
        ("millicores,threads,miss_rate,isolated_miss_rate\n100,1,0.2,0.1", "vary neither"),
        ("millicores,threads,cache_references,cache_misses\n1000,1,10,90", "columns swapped"),
    ],
)
def test_bad_files(cli, tmp_path, text, message):
    (table := tmp_path / "misses.csv").write_text(text)
    outcome = cli("scenario", "cache", table)
    assert outcome.status == 2
    assert "misses.csv" in outcome.err
    assert message in outcome.err
