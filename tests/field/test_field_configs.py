"""Configs: CPU lists, the index in an error, and traces as ingress."""

from pathlib import Path

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.ingress.sources import TraceSource
from nfvpermit.host.site import Site

HERE = Path(__file__).parent


def config_with(folder, ingress):
    (path := folder / "c.toml").write_text(
        f'[[vnf]]\nname = "v"\nprofile = "firewall"\ncpus = "0"\ningress = {{ {ingress} }}\n'
    )
    return path


def test_n_is_the_last_cpu_of_the_host_that_is_checked(cli):
    config = load_config(HERE / "cpus-to-n.toml", site=Site(dry_run=True, mock_host="xeon-11way"))
    assert config.vnfs[0].selector.cpus == set(range(4, 40))
    assert cli("check", "--config", HERE / "cpus-to-n.toml", "--host", "xeon-11way").status == 0


def test_a_bad_list_item_does_not_shift_later_indexes(tmp_path):
    vnf = '{ name = "v", profile = "firewall", cpus = "%s", ingress = { push = true } }'
    (path := tmp_path / "c.toml").write_text(f"vnf = [3, {vnf % 0}, {vnf % 1}]")
    with pytest.raises(InputError) as refusal:
        load_config(path)
    assert refusal.value.problems[1:] == (f"{path}: vnf[2].name: vnf[1] has 'v' too; change one",)


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        ("sadf-long.csv", 'column = "p1", value = "rxkB/s"'),
        ("snmp-counter.csv", 'column = "ifHCInOctets", totals = true, unit = "B"'),
    ],
)
def test_ingress_reads_what_replay_reads(tmp_path, file, keys):
    config = load_config(config_with(tmp_path, f"trace = '{HERE / file}', {keys}"))
    assert list(config.traces["v"]) == pytest.approx([0.85, 3.2, 4.5, 6.4, 7.5, 2.0])


def test_ingress_names_the_key_that_settles_a_doubt(tmp_path):
    (tmp_path / "t.csv").write_text("a\n5e9\n")
    with pytest.raises(InputError, match=r'vnf\[0\]\.ingress\.trace: .* unit = "bit/s"'):
        load_config(config_with(tmp_path, 'trace = "t.csv", column = "a"'))


def test_a_gap_is_an_unknown_rate_to_the_daemon(tmp_path):
    config = load_config(config_with(tmp_path, f"trace = '{HERE / 'gaps.csv'}', column = 'fw'"))
    source = TraceSource(config.traces["v"], repeat=False)
    assert [source.sample().gbps for _ in range(5)] == [0.85, 3.2, None, 4.5, None]
