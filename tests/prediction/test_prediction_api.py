import asyncio
import math
import subprocess
from types import SimpleNamespace

import msgspec
import pytest

from nfvpermit import InputError
from nfvpermit.client import ApiError
from nfvpermit.daemon.api.predictions import Running, prediction_operations
from nfvpermit.prediction import Traffic
from nfvpermit.prediction._inputs import COUNTERS, MAX_COMPETITORS
from tests.support.daemon import running_daemon
from tests.support.waiting import wait_for

TRAFFIC = {"flows": 1000, "packet_size": 64, "mtbr": 0}
MEASURED = dict.fromkeys(COUNTERS) | {"l2crd": 6e7, "l2cwr": 4e7, "wss": 5.0}


@pytest.fixture
def ask(stored):
    async def call(op, running, **fields):
        live = SimpleNamespace(measure=lambda *_: True, running=lambda *_: running)
        operation = prediction_operations(lambda: {"stored": stored}, live)[op]
        result = operation.handler(msgspec.convert(fields, operation.request))
        return await result if asyncio.iscoroutine(result) else result

    return call


@pytest.fixture(scope="module")
def resident():
    with subprocess.Popen(["sleep", "600"]) as process:
        yield process
        process.kill()


@pytest.fixture(scope="module")
def daemons(tmp_path_factory, stored_path, resident):
    """One that runs the stored function, and one that runs nothing."""
    idle = f'backend = "none"\ninterval = 0.05\nmodels = ["{stored_path}"]\n'
    busy = (
        f'{idle}[[vnf]]\nname = "resident"\npid = {resident.pid}\nmodel = "stored"\n'
        "traffic = { flows = 1000, packet_size = 64, mtbr = 0 }\nmax_drop_percent = 1\n"
    )
    with (
        running_daemon(tmp_path_factory.mktemp("busy"), busy) as first,
        running_daemon(tmp_path_factory.mktemp("idle"), idle) as second,
    ):
        yield first, second


async def test_a_running_competitor_brings_its_counters_and_its_rate(ask):
    running = {"a": Running(MEASURED, "stored", Traffic(**TRAFFIC), rate_mpps=0.5)}
    answer = await ask("predict", running, nf="stored", traffic=TRAFFIC, competitors=[{"vnf": "a"}])
    assert answer.per_resource["memory"] == pytest.approx(800)
    assert answer.per_resource["regex"] == pytest.approx(5000 * 0.9)


async def test_a_counter_that_the_model_needs_is_never_taken_for_zero(ask):
    question = {"nf": "stored", "traffic": TRAFFIC, "competitors": [{"vnf": "a"}]}
    partial = MEASURED | {"wss": None}
    with pytest.raises(InputError, match="'a': counters: wss missing"):
        await ask("predict", {"a": Running(partial)}, **question)
    answer = await ask("predict", {"a": Running(partial, "stored", Traffic(**TRAFFIC))}, **question)
    assert answer.throughput_kpps == pytest.approx(800)
    assert "wss; its model's values are used" in answer.warnings[0]


async def test_a_running_vnf_is_diagnosed_beside_all_its_neighbours(ask):
    quiet = Running(dict.fromkeys(COUNTERS, 0.0))
    running = {"me": Running({}, "stored", Traffic(**TRAFFIC)), "q": quiet, "a": Running(MEASURED)}
    found = await ask("diagnose", running, vnf="me")
    assert [(r.name, round(r.gain_kpps)) for r in found.competitors] == [("a", 200), ("q", 0)]


async def test_an_sla_that_cannot_be_checked_gets_a_warning(ask):
    function = {"name": "f", "nf": "stored", "traffic": TRAFFIC, "max_drop_percent": 10}
    running = {"a": Running(MEASURED, max_drop_percent=5, cores=3)}
    answer = await ask("colocate", running, functions=[function])
    assert (answer.fits, answer.resident_cores) == (False, 3)
    assert "a has max_drop_percent but no model" in answer.warnings[0]


async def test_a_long_diagnosis_lets_the_loop_run(ask):
    rivals = [{"nf": "stored", "traffic": TRAFFIC}] * MAX_COMPETITORS
    task = asyncio.create_task(
        ask("diagnose", {}, nf="stored", traffic=TRAFFIC, competitors=rivals)
    )
    for _ in range(4):
        await asyncio.sleep(0)
    assert not task.done()
    assert len((await task).competitors) == MAX_COMPETITORS


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"nf": "nat"}, "nf: no model is named 'nat'"),
        ({"traffic": None}, "traffic: missing"),
        ({"traffic": TRAFFIC | {"flows": -1}}, "traffic.flows"),
        ({"traffic": TRAFFIC | {"mtbr": math.nan}}, "traffic.mtbr"),
        ({"traffic": {"flows": 1, "mtbr": 1}}, "packet_size"),
        ({"competitors": [{"counters": {"ipc": -1}}]}, "competitors[0].counters.ipc"),
        ({"competitors": [{"vnf": "ghost"}]}, "competitors[0].vnf"),
        ({"competitors": [{"nf": "stored"}]}, "traffic is missing"),
        ({"competitors": [{"vnf": "resident"}] * (MAX_COMPETITORS + 1)}, "competitors"),
    ],
)
def test_a_bad_request_names_its_field_and_the_daemon_goes_on(daemons, change, named):
    client, question = daemons[0].client, {"nf": "stored", "traffic": TRAFFIC}
    with pytest.raises(ApiError) as error:
        client.call("predict", **question | change)
    assert error.value.code == "bad_request"
    assert named in error.value.message
    assert client.call("predict", **question)["throughput_kpps"] == pytest.approx(1000)


def test_a_batch_holds_predictions_diagnoses_and_mistakes(daemons):
    question = {"nf": "flowmonitor", "traffic": TRAFFIC}
    ops = [{"op": "predict", **question}, {"op": "predict"}, {"op": "diagnose", **question}]
    assert [reply["ok"] for reply in daemons[1].client.batch(ops)] == [True, False, True]


def test_the_working_set_of_a_real_process_reaches_status(daemons):
    wait_for(lambda: daemons[0].vnf("resident")["counters"].get("wss") is not None, "wss")


def test_the_commands_get_the_same_answers_from_a_daemon(cli, daemons):
    remote = ["--endpoint", daemons[0].endpoint, "--json"]
    question = ["diagnose", "flowmonitor", "--competitor", "flowmonitor,flows=500"]
    assert cli(*question, *remote).json == cli(*question, "--json").json
    assert cli("predict", "--vnf", "resident", *remote).json["solo_kpps"] == pytest.approx(1000)
    assert len(cli("model", "list", *remote).json["models"]) == 2


def test_place_protects_the_sla_of_a_daemons_resident(cli, daemons, tmp_path):
    (tmp_path / "a.toml").write_text(
        '[[function]]\nname = "f"\ncount = 2\nnf = "stored"\nmax_drop_percent = 100\n'
        "traffic = { flows = 1000, packet_size = 64, mtbr = 0 }\n"
    )
    busy, idle = (daemon.endpoint for daemon in daemons)
    plan = cli("place", tmp_path / "a.toml", "--endpoint", busy, "--endpoint", idle, "--json").json
    assert plan["placement"] == {"f-1": idle, "f-2": idle}
    assert plan["strategies"]["greedy"]["violations"] == 1
    assert plan["strategies"]["monopolise"]["unplaced"] == 1


def test_place_names_the_daemon_and_the_function_whose_model_it_lacks(cli, daemons, tmp_path):
    rest = "max_drop_percent = 100\ntraffic = { flows = 1000, packet_size = 64, mtbr = 0 }\n"
    (tmp_path / "a.toml").write_text(
        f'[[function]]\nname = "f"\nnf = "stored"\ncount = 3\n{rest}'
        f'[[function]]\nname = "g"\nnf = "other"\n{rest}'
    )
    endpoint = daemons[1].endpoint
    result = cli("place", tmp_path / "a.toml", "--endpoint", endpoint)
    assert result.status == 2
    assert f"function[1].nf: the daemon at {endpoint} has no model named 'other'" in result.err
