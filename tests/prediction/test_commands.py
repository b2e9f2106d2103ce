import json
import math

import pytest

COUNTERS = "ipc=1,irt=1,l2crd=6e7,l2cwr=4e7,memrd=1,memwr=1,wss=5"
TRAFFIC = ["--flows", 1000, "--packet-size", 1000, "--mtbr", 300]


@pytest.fixture
def arrivals(tmp_path, stored_path):
    """Two of the stored function lose 20% together, and three 59%."""

    def write(*slas, top=""):
        text = f'{top}\nmodels = ["{stored_path}"]\n' + "".join(
            f'[[function]]\nname = "f{n}"\nnf = "stored"\nmax_drop_percent = {sla}\n'
            "traffic = { flows = 1000, packet_size = 64, mtbr = 0 }\n"
            for n, sla in enumerate(slas)
        )
        (tmp_path / "a.toml").write_text(text)
        return tmp_path / "a.toml"

    return write


def test_train_then_evaluate_then_predict(cli, tmp_path, examples):
    out, plot = tmp_path / "m.json", tmp_path / "m.png"
    trained = cli(
        *("model", "train", "--name", "m", "--memory", examples / "nids-memory.csv"),
        *("--accelerator", f"regex={examples}/nids-regex.csv", "--method", "cache"),
        *("--co-runs", examples / "nids-co-runs.csv", "--out", out, "--json"),
    ).json
    assert trained["pattern"] == "run-to-completion"
    score = cli("model", "evaluate", out, examples / "nids-test.csv", "--plot", plot, "--json").json
    assert score["mape_percent"] < score["baselines"]["min"]["mape_percent"]
    assert (len(score["predictions"]), score["within_10_percent"]) == (20, 100)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert cli("predict", out, "--json").json["throughput_kpps"] == pytest.approx(696, rel=0.03)
    assert [m["name"] for m in cli("model", "list", "--model", out, "--json").json["models"]] == [
        "flowmonitor",
        "m",
    ]


def test_evaluate_scores_by_hand(cli, tmp_path, stored_path):
    header = "flows,packet_size,mtbr,l2crd,l2cwr,wss,regex_load_ms,throughput_kpps\n"
    (tmp_path / "t.csv").write_text(f"{header}1000,64,300,0,0,0,0,1250\n1000,64,300,0,0,0,2e-3,400")
    result = cli("model", "evaluate", stored_path, tmp_path / "t.csv", "--json")
    assert result.json["predictions"] == pytest.approx([1000, 400])
    assert result.json["mape_percent"] == pytest.approx(10)
    assert result.json["within_5_percent"] == result.json["interval_coverage_percent"] == 50
    assert "no column zip_load_ms" in result.err


def test_a_file_of_memory_runs_scores_the_memory_model_alone(cli, examples):
    result = cli("model", "evaluate", examples / "nids.json", examples / "nids-memory.csv")
    assert result.status == 0
    assert "regex is left out" in result.err


def test_competitors_on_the_command_line(cli, stored_path):
    rivals = ["--competitor", COUNTERS, "--competitor", "name=x,regex.queues=1,regex.solo_kpps=500"]
    answer = cli("diagnose", stored_path, *TRAFFIC, *rivals, "--json").json
    assert answer["per_resource"] == pytest.approx({"memory": 800, "regex": 400, "zip": 5000})
    assert answer["competitors"][0]["name"] == "x"
    assert "400.0 kpps" in cli("predict", "--model", stored_path, *TRAFFIC, *rivals).out


def test_options_override_a_question_file(cli, tmp_path, stored_path):
    traffic = {"flows": 1000, "packet_size": 64, "mtbr": 0}
    question = {"models": [str(stored_path)], "nf": "stored", "traffic": traffic}
    (tmp_path / "q.json").write_text(json.dumps(question))
    answer = cli("predict", tmp_path / "q.json", "--flows", 5000, "--json").json
    assert answer["throughput_kpps"] == pytest.approx(1000 * math.exp(-0.4))


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["flowmonitr"], "nf: no model is named 'flowmonitr'; did you mean 'flowmonitor'?"),
        (["flowmonitor", "--flows", "nan"], "give a number, not 'nan'"),
        (["flowmonitor", "--mtbr", "-1"], "mtbr: -1"),
        (["flowmonitor", "--competitor", "wss=3"], "l2crd, l2cwr missing"),
        (["flowmonitor", "--competitor", "wws=3"], "did you mean 'wss'?"),
        (["flowmonitor", "--competitor", "regex.queues=1"], "solo_kpps"),
        (["flowmonitor", "--competitor", "flowmonitor,flows=many"], "traffic.flows"),
        (["absent.json"], "absent.json: cannot be read"),
        ([], "name a model"),
    ],
)
def test_a_bad_question_names_its_field(cli, arguments, named):
    result = cli("predict", *arguments)
    assert (result.status, result.out) == (2, "")
    assert named in result.err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--accelerator", "regex"], "NAME=FILE"),
        (["--accelerator", "regex=r.csv"], "pattern: missing"),
        (["--accelerator", "memory=r.csv"], "names the memory model"),
        (["--name", ""], "name: '' must not be empty"),
        (["--out", "m.csv"], "is the input"),
        (["--out", "absent/m.json"], "folder absent does not exist"),
    ],
)
def test_training_refuses_bad_options_before_any_work(cli, arguments, named):
    result = cli("model", "train", "--name", "m", "--memory", "m.csv", "--out", "o", *arguments)
    assert result.status == 2
    assert named in result.err


def test_place_shares_only_where_every_sla_holds(cli, arrivals):
    plan = cli("place", arrivals(5, 25, 70, 70, 70, 70), "--json").json
    assert [nic["placed"] for nic in plan["nics"]] == [["f0"], ["f1", "f2"], ["f3", "f4", "f5"]]
    assert plan["strategies"] == {
        "contention-aware": {"nics_used": 3, "violations": 0, "unplaced": 0},
        "greedy": {"nics_used": 2, "violations": 2, "unplaced": 0},
        "monopolise": {"nics_used": 6, "violations": 0, "unplaced": 0},
    }


def test_place_keeps_the_models_error_as_headroom_unless_told_otherwise(cli, arrivals):
    assert cli("place", arrivals(21, 21), "--json").json["nics_used"] == 2
    assert (
        cli("place", arrivals(21, 21, top="headroom_percent = 0"), "--json").json["nics_used"] == 1
    )


def test_place_fails_when_the_nics_run_out(cli, arrivals):
    result = cli("place", arrivals(0, 0, top="nics = 1"), "--json")
    assert (result.status, json.loads(result.out)["unplaced"]) == (1, ["f1"])


def test_place_reports_every_mistake(cli, arrivals):
    path = arrivals(5, 5, top="cores = 1")
    path.write_text(path.read_text().replace('"f1"', '"f0"'))
    result = cli("place", path)
    assert result.status == 2
    assert "function[1].name" in result.err
    assert "function[0].cores" in result.err
