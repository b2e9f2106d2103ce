"""What a tick does to the host, on the bundled Xeon: 11 ways, of which I/O has the top two."""

import pytest

from nfvpermit import InputError
from nfvpermit_drivers.mock import synthetic_host
from tests.support.rig import Rig, snapshot, vnf

PAIR = vnf("fw", cpus="2-3") + vnf("rt", "router", cpus="4")


def test_the_schemata_follow_the_profile_up_and_down(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2-3")) as rig:
        for rate, mask, percent, category in [
            (1, 0x003, 10, "acquire"),
            (7.5, 0x01F, 50, "acquire"),
            (7.9, 0x01F, 50, "none"),
            (2.5, 0x003, 10, "release"),
        ]:
            status = rig.tick(fw=rate)["fw"]
            assert (status.guaranteed, status.category) == (True, category)
            assert rig.schemata("fw")["L3"][0] == mask
            assert rig.schemata("fw")["MB"][0] == status.mba_percent == percent
            assert rig.schemata() == {
                "L3": {0: 0x7FF ^ mask, 1: 0x7FF},
                "MB": {0: 100 - percent, 1: 100},
            }
        assert rig.host.read("nfvpermit-fw/cpus_list") == "2-3\n"
        rig.stop()
        assert snapshot(rig.host) == rig.found
        assert not (tmp_path / "state.json").exists()


def test_a_tick_with_no_change_writes_nothing(tmp_path):
    with Rig(tmp_path, PAIR) as rig:
        rig.tick(fw=5, rt=8.5)
        rig.writes.clear()
        rig.tick(fw=4.6, rt=8.9)
        assert rig.writes == []


def test_a_new_group_gets_its_cpus_last(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2")) as rig:
        rig.tick(fw=1)
        assert [path for _, path, _ in rig.writes][-2:] == [
            "nfvpermit-fw/schemata",
            "nfvpermit-fw/cpus_list",
        ]


def test_a_vnf_that_spans_domains_has_its_grant_in_each(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2,22") + vnf("rt", "router", cpus="23")) as rig:
        assert rig.tick(fw=8, rt=1)["fw"].domains == [0, 1]
        assert rig.held("fw", 0) == rig.held("fw", 1) == (5, 50)
        assert rig.schemata("rt")["L3"][0] == 0x600


def test_a_vnf_that_cannot_be_satisfied_is_told_what_it_lacks_and_announced_once(tmp_path):
    with Rig(tmp_path, PAIR) as rig:
        rig.tick(fw=8, rt=1)
        router = rig.tick(rt=10)["rt"]
        assert not router.needs_migration
        for _ in range(8):
            rig.tick()
        assert not router.guaranteed
        assert "1 way" in router.reason
        assert rig.held("rt") == (4, 30)
        assert [event.name for event in rig.events if event.event == "migrate"] == ["rt"]


def test_a_vnf_whose_rate_is_unknown_keeps_its_grant(tmp_path):
    config = vnf("fw", cpus="2")
    with Rig(tmp_path, config) as rig:
        rig.tick(fw=8)
        rig.reload(config.replace("push = true", 'interface = "no-such-port"'))
        status = rig.tick()["fw"]
        assert (status.rate_gbps, rig.held("fw")) == (None, (5, 50))
        assert "no-such-port" in status.reason


def test_a_packet_table_is_rounded_up_to_what_the_host_can_program(tmp_path):
    (tmp_path / "t.csv").write_text("profile,rate_mpps,llc_ways,mba_percent\np,1,1,15\np,9,3,31\n")
    host = synthetic_host(min_ways=2)
    with Rig(tmp_path, 'profiles = "t.csv"\n' + vnf("a", "p", cpus="1"), host) as rig:
        rig.tick(a=0.6)
        assert rig.held("a") == (2, 20)
        rig.tick(a=0.7)
        assert rig.held("a") == (3, 40)


@pytest.mark.parametrize(
    ("unit", "vnf_value", "default_value"),
    [("1/8 GB/s", 80, 720), ("MiB/s", 9537, 85831)],
)
def test_absolute_bandwidth_is_converted(tmp_path, unit, vnf_value, default_value):
    config = "pool.bandwidth_gbyte_s = 100\n" + vnf("fw", cpus="1")
    with Rig(tmp_path, config, synthetic_host(bandwidth=unit)) as rig:
        assert rig.tick(fw=1)["fw"].mba_percent == 10
        assert (rig.held("fw")[1], rig.held()[1]) == (vnf_value, default_value)
        rig.reload(vnf("fw", cpus="1"))
        rig.tick()
        assert rig.held("fw")[1] == rig.held()[1] == rig.found[""][0]["MB"][0]


def test_a_reload_leaves_untouched_vnfs_alone_and_gives_an_empty_domain_back(tmp_path):
    with Rig(tmp_path, PAIR + vnf("far", cpus="30")) as rig:
        rig.tick(fw=5, rt=8, far=8)
        before = rig.schemata("fw")["L3"][0], rig.schemata("rt")["L3"][0]
        rig.reload('policy = "exact"\n' + PAIR + vnf("new", cpus="5"))
        assert rig.tick(new=1)["new"].guaranteed
        assert (rig.schemata("fw")["L3"][0], rig.schemata("rt")["L3"][0]) == before
        assert rig.groups() == ["nfvpermit-fw", "nfvpermit-new", "nfvpermit-rt"]
        assert rig.held(domain=1) == (11, 100)


def test_a_reload_that_the_host_cannot_serve_changes_nothing(tmp_path):
    with Rig(tmp_path, PAIR) as rig:
        rig.tick(fw=5, rt=8)
        with pytest.raises(InputError, match="CPU 900 is not online"):
            rig.reload(vnf("fw", cpus="900"))
        assert all(status.guaranteed for status in rig.tick().values())
        assert len(rig.status.vnfs) == 2


def test_admit_finds_a_domain_with_room_and_changes_nothing(tmp_path):
    with Rig(tmp_path, PAIR + vnf("far", cpus="30")) as rig:
        rig.tick(fw=8, rt=1, far=1)
        rig.writes.clear()

        def admit(profile, rate_gbps):
            return rig.call("admit", profile=profile, rate_gbps=rate_gbps)

        assert (admit("router", 2).domain, admit("router", 10).domain) == (0, 1)
        assert not admit("router", 11).fits
        rig.tick()
        assert rig.writes == []
        rig.tick(far=8)
        assert not admit("router", 10).fits
        with pytest.raises(InputError, match="did you mean 'router'"):
            admit("ruoter", 1)


def test_a_cpu_that_goes_offline_and_returns_rejoins_its_group(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2-3")) as rig:
        rig.tick(fw=1)
        rig.host.set_online(set(range(40)) - {3})
        assert rig.tick()["fw"].guaranteed
        rig.host.set_online(range(40))
        rig.tick()
        assert rig.host.read("nfvpermit-fw/cpus_list") == "2-3\n"
