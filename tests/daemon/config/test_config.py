import pytest

from nfvpermit import InputError
from nfvpermit.daemon.config.loading import load_config
from tests.support.needs import REPO
from tests.support.rig import vnf

STORED = REPO / "tests/daemon/stored"
GOOD = vnf("fw", cpus="2-3")
UNPROFILED = '[[vnf]]\nname = "a"\ncpus = 1\ningress = { push = true }\n'
MANY_MISTAKES = """
intervall = 1
interval = 0
policy = "exactt"
profiles = "table.csv"

[pool]
best_effort_percent = "10"

[[vnf]]
name = "a/b"
profile = "firewall"
cpus = "3-2"
ingress = { push = true }

[[vnf]]
name = "b"
profile = "firewall"
priority = 0
ingress = { interface = "eth0", push = true }
"""


def problems(tmp_path, text):
    (path := tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError) as refusal:
        load_config(path)
    return [problem.replace(f"{tmp_path}/", "") for problem in refusal.value.problems]


@pytest.mark.parametrize("command", ["run", "check"])
def test_all_mistakes_of_config_and_table_come_at_once_with_status_2(tmp_path, cli, command):
    (config := tmp_path / "c.toml").write_text(MANY_MISTAKES)
    (tmp_path / "table.csv").write_text(
        "profile,rate_gbps,llc_ways,mba_percent\nf,x,2,10\nf,1,2,101"
    )
    result = cli(command, "--config", config, "--root", tmp_path)
    assert result.status == 2
    for expected in [
        "c.toml: intervall: unknown key; did you mean 'interval'?",
        "c.toml: interval: 0 must be 0.001 or more",
        "c.toml: policy: 'exactt' is not known; did you mean 'exact'?",
        "c.toml: pool.best_effort_percent: '10' must be a whole number; remove the quotes",
        "c.toml: vnf[0].name: 'a/b' cannot name a resctrl group",
        "c.toml: vnf[0].cpus: ",
        "c.toml: vnf[1].priority: 0 must be 1 or more",
        "c.toml: vnf[1]: says nothing of where it runs",
        "c.toml: vnf[1].ingress: has interface and push",
        "table.csv: line 2, column 'rate_gbps': 'x' is not a number",
        "table.csv: line 3, column 'mba_percent': '101' is out of range",
    ]:
        assert expected in result.err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["c.toml", "table.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("interval = 1", "vnf: none is defined"),
        ("version = 2\nnovelty = 1\n" + GOOD, "version: this config has format 2"),
        (GOOD + vnf("fw", cpus="4"), "vnf[1].name: vnf[0] has 'fw' too"),
        (GOOD + vnf("b", cpus="3-5"), "vnf[1].cpus: vnf[0] has CPU 3 too"),
        (vnf("a", cpus="1", pid=1), "vnf[0].pid: cpus and pid are all given"),
        (vnf("a", pid="one"), "vnf[0].pid: 'one' must be a whole number"),
        (vnf("a", "Firewall", cpus="1"), "No profile 'Firewall'. Did you mean 'firewall'?"),
        (vnf("a", "cgnat", cpus="1"), "No profile 'cgnat'. Leave `profile` out to learn it, or"),
        (UNPROFILED + "learn = false", "vnf[0].profile: missing; name one, or remove"),
        (vnf("a", cpus="1", min_gbps=9), "vnf[0].min_gbps: 9 is above the maximum rate"),
        (vnf("a", cpus="1", min_gbps=3, sla_gbps=2), "3 is above sla_gbps"),
        (vnf("a", cpus="1", model="flowmon"), "did you mean 'flowmonitor'?"),
        ('models = ["gone.json"]\n' + GOOD, "gone.json: cannot be read"),
        (GOOD.replace("[[vnf]]", "[vnf]"), "write [[vnf]]"),
        (GOOD + 'policy = "exact"', "vnf[0].policy: belongs at the top"),
        (
            f'profiles = "{STORED}/profiles-1.csv"\n' + GOOD,
            "'firewall' is only in the bundled table, which `profiles` replaces; set bundled_pro",
        ),
        (GOOD.replace("ingress = { push = true }", ""), "vnf[0].ingress: missing"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_one_mistake_gives_one_message(tmp_path, text, message):
    (problem,) = problems(tmp_path, text)
    assert message in problem


def test_a_bad_trace_column_is_laid_at_its_own_vnf(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,x\n")
    sections = [
        vnf(name, cpus=cpu).replace("push = true", f'trace = "t.csv", column = "{name}"')
        for cpu, name in enumerate("ab")
    ]
    (problem,) = problems(tmp_path, "".join(sections))
    assert problem.startswith("c.toml: vnf[1].ingress.trace: t.csv: line 2, column 'b'")


def test_check_warns_of_an_sla_past_the_table(tmp_path, cli):
    (path := tmp_path / "c.toml").write_text(vnf("fw", cpus="2", sla_gbps=25))
    notes = cli("check", "--config", path, "--host", "xeon-11way", "--json").json["notes"]
    assert any("its profile ends at 8 Gbps" in note for note in notes)


def test_without_a_backend_a_vnf_needs_no_profile_or_ingress(tmp_path):
    (path := tmp_path / "c.toml").write_text('backend = "none"\n[[vnf]]\nname = "a"\ncpus = 1\n')
    assert [vnf.name for vnf in load_config(path).vnfs] == ["a"]


def test_a_config_of_format_1_still_loads_with_paths_from_its_own_folder():
    config = load_config(STORED / "config-1.toml")
    assert list(config.profiles) == ["nat"]
    assert [(vnf.name, vnf.chosen_keys()) for vnf in config.settings.vnf] == [
        ("a", ["cpus"]),
        ("b", ["pid"]),
        ("c", ["pidfile"]),
        ("d", ["cgroup"]),
        ("e", ["unit"]),
    ]
    assert config.settings.pool.best_effort_ways == 3


def loaded(tmp_path, text):
    (path := tmp_path / "c.toml").write_text(text)
    return load_config(path)


def test_a_vnf_without_a_profile_learns(tmp_path):
    (only,) = loaded(tmp_path, UNPROFILED).vnfs
    assert (only.profile, only.terms.learn, only.profile_is_bundled) == (None, True, False)


def test_a_vnf_that_learns_may_reserve_more_than_its_table_lists(tmp_path):
    (only,) = loaded(tmp_path, "learn = true\n" + vnf("a", cpus="1", min_gbps=9)).vnfs
    assert only.terms.min_gbps > only.profile.top_gbps


def test_an_own_table_can_add_to_the_bundled_one_and_wins_by_name(tmp_path):
    (tmp_path / "t.csv").write_text("profile,rate_gbps,llc_ways,mba_percent\nrouter,40,2,10\n")
    top = 'profiles = "t.csv"\nbundled_profiles = true\n'
    firewall, router = loaded(tmp_path, top + GOOD + vnf("r", "router", cpus="4")).vnfs
    assert (firewall.profile.top_gbps, firewall.profile_is_bundled) == (8, True)
    assert (router.profile.top_gbps, router.profile_is_bundled) == (40, False)
