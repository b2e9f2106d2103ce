import pytest

from nfvpermit.daemon.counters.accuracy import MIN_COMPARISONS, Accuracy

PREDICTED = (900, 1000, 1100)


@pytest.mark.parametrize(
    ("offered_mpps", "loss_ratio", "error"),
    [
        (1.0, 0.2, 0.25),  # it is saturated at 800 kpps
        (2.0, 0.0, -0.5),  # it delivers twice what it should be able to
        (0.5, 0.0, None),  # it has room, so its limit is not seen
        (0.5, 0.001, None),  # a burst
        (2.0, None, None),  # what it delivered is not known
        (1.0, 1.0, None),  # it is down
        (None, None, None),
    ],
)
def test_only_ticks_that_show_the_limit_are_compared(offered_mpps, loss_ratio, error):
    status = Accuracy().compare(PREDICTED, offered_mpps, loss_ratio)
    assert status.error_ratio == pytest.approx(error)
    assert (status.comparisons, status.stale) == (int(error is not None), False)


def test_a_model_is_stale_while_most_comparisons_miss_its_interval():
    accuracy = Accuracy()
    stale = [accuracy.compare(PREDICTED, 1.0, 0.5).stale for _ in range(MIN_COMPARISONS)]
    assert stale == [False] * (MIN_COMPARISONS - 1) + [True]
    for _ in range(MIN_COMPARISONS + 1):
        status = accuracy.compare(PREDICTED, 2.0, 0.5)
    assert (status.stale, status.error_ratio) == (False, 0)


def test_a_repeated_measurement_counts_once():
    accuracy = Accuracy()
    counts = [accuracy.compare(PREDICTED, 1.0, 0.5, began).comparisons for began in (5, 5, 6)]
    assert counts == [1, 1, 2]
