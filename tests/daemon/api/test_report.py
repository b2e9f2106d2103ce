import pytest

from nfvpermit.client import ApiError
from tests.support.daemon import running_daemon
from tests.support.waiting import wait_for

CONFIG = """backend = "none"
interval = 0.05
[[vnf]]
name = "fw"
cpus = "0"
ingress = { push = true, stale_after = 600 }
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with running_daemon(tmp_path_factory.mktemp("report"), CONFIG) as daemon:
        yield daemon


def test_the_result_repeats_only_what_was_reported(daemon):
    assert daemon.client.report("fw", 2) == {"vnf": "fw", "rate_gbps": 2}
    values = {"rate_mpps": 1.5, "loss_ratio": 0, "latency_missed": False}
    assert daemon.client.report("fw", **values) == {"vnf": "fw", **values}
    wait_for(lambda: daemon.vnf("fw")["rate_mpps"] == 1.5, "the reported rate")


@pytest.mark.parametrize(
    ("values", "named"),
    [({}, "give rate_gbps"), ({"loss_ratio": 5}, "loss_ratio"), ({"rate_mpps": -1}, "rate_mpps")],
)
def test_a_bad_report_names_its_field(daemon, values, named):
    with pytest.raises(ApiError, match=named):
        daemon.client.report("fw", **values)
