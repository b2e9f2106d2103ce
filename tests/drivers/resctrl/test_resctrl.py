"""The resctrl driver on each kind of host, and in the situations that have tripped other tools."""

import errno
import os

import pytest

from nfvpermit_drivers.mock import BUNDLED_HOSTS, MockHost, bundled_host, open_mock, synthetic_host
from nfvpermit_drivers.rdt import (
    DEFAULT_GROUP,
    BandwidthControl,
    BandwidthUnit,
    CacheControl,
    Setting,
    Usage,
)
from nfvpermit_drivers.resctrl import open_resctrl
from nfvpermit_drivers.topology import CPU_FOLDER, l3_domains, online_cpus
from tests.support.hosts import (
    NO_SUCH_THREAD,
    amended,
    driver_error,
    mock_host,
    record_changes,
    sample_host,
    write_plain_tree,
)

PERCENT = BandwidthControl(BandwidthUnit.PERCENT, 10, 10, 100)
MBPS = BandwidthControl(BandwidthUnit.MIB_S, 1, 1, 4294967295)
AMD = BandwidthControl(BandwidthUnit.EIGHTH_GB_S, 1, 1, 2048)
ARM = BandwidthControl(BandwidthUnit.PERCENT, 2, 2, 100)
SAMPLES = {
    "20way-min2bits-no-mba": (range(4), CacheControl(20, 2, 0xC0000), None, 15),
    "amd-epyc-smba-even-ids": (range(0, 16, 2), CacheControl(16, 1, 0), AMD, 15),
    "arm-mpam-vendor": (range(4), CacheControl(15, 1, 0x7FFF), ARM, 15),
    "cascadelake-11way-mba8": (range(2), CacheControl(11, 1, 0x600), PERCENT, 7),
    "cascadelake-mba-only": (range(4), None, PERCENT, 7),
    "cdp-20way": (range(4), CacheControl(20, 1, 0xC0000), None, 7),
    "l2-l3-20way-mb-padded": (range(2), CacheControl(20, 1, 0xC0001), PERCENT, 7),
    "l2cdp-12way-4clos": (range(1), CacheControl(12, 1, 0x400), None, 3),
    "sapphirerapids-15way-l2": (range(2), CacheControl(15, 1, 0x6000), PERCENT, 7),
    "sapphirerapids-15way-l2-mbps": (range(2), CacheControl(15, 1, 0x6000), MBPS, 7),
}


def plain_copy(root, description, without=()):
    """A host as ordinary files, less the system files with one of these in their path."""
    system = MockHost(description).system_files
    write_plain_tree(root, {p: t for p, t in system.items() if not any(w in p for w in without)})
    write_plain_tree(root / "sys/fs/resctrl", description.files)
    return root


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_host_is_discovered_programmed_and_restored(name):
    host = sample_host(name)
    before, changes = host.read("schemata"), record_changes(host)
    backend = open_mock(host)
    found, original = backend.capabilities, backend.default_values()
    ids, *expected = SAMPLES[name]
    assert [found.cache, found.bandwidth, found.group_limit] == expected
    assert list(found.domains) == list(ids)
    assert changes == []

    grant = Setting(found.cache and 0b1100, found.bandwidth and 40)
    for number in range(found.group_limit):
        backend.create(f"v{number}")
    with driver_error(errno.ENOSPC, "Out of CLOSIDs"):
        backend.create("one-more")
    for group in ("v0", DEFAULT_GROUP):
        backend.write(group, dict.fromkeys(ids, grant))
        assert backend.read(group) == dict.fromkeys(ids, grant)
    backend.restore_default(original)
    assert host.read("schemata") == before


@pytest.mark.parametrize(
    ("name", "setting", "command"),
    [
        ("cascadelake-mba-only", Setting(None, 30), "MB:2=30\n"),
        ("20way-min2bits-no-mba", Setting(3, None), "L3:2=3\n"),
        ("cdp-20way", Setting(0xF0, None), "L3DATA:2=f0\nL3CODE:2=f0\n"),
        ("amd-epyc-smba-even-ids", Setting(3, 2048), "L3:2=3\nMB:2=2048\n"),
    ],
)
def test_only_the_hosts_own_lines_and_the_named_domains_are_written(name, setting, command):
    host = sample_host(name)
    backend, changes = open_mock(host), record_changes(host)
    backend.write(DEFAULT_GROUP, {2: setting, 0: Setting()})
    backend.write(DEFAULT_GROUP, {})
    assert changes == [("write", "schemata", command)]


def test_domains_follow_cache_ids_rather_than_cpu_order():
    domains = open_mock(sample_host("amd-epyc-smba-even-ids")).capabilities.domains
    assert domains[2] == {12, 13, 14, 15, 44, 45, 46, 47}


def test_a_host_without_cache_allocation_is_told_the_boot_option():
    (note,) = open_mock(mock_host(ways=0)).capabilities.notes
    assert "rdt=l3cat" in note


@pytest.mark.parametrize("maximum", [2048, 4096])
@pytest.mark.parametrize("left_at", [100, 512, 2048])
def test_amd_unthrottled_is_the_hosts_maximum_however_it_was_left(maximum, left_at):
    host = MockHost(amended(bundled_host("epyc-16way"), mb_max=maximum))
    host.write("schemata", "MB:" + ";".join(f"{domain}={left_at}" for domain in range(8)) + "\n")
    changes, backend = record_changes(host), open_mock(host)
    backend.claim()
    backend.create("a")
    assert backend.capabilities.bandwidth.unthrottled == maximum
    assert changes == [("mkdir", "nfvpermit-a", "")]
    backend.remove("a")
    host.set_online(range(8))
    assert backend.refresh()
    assert backend.capabilities.bandwidth.unthrottled == maximum


def test_mbps_is_known_from_the_mount_option_or_from_the_values(tmp_path):
    host = mock_host(bandwidth="MiB/s")
    host.write("schemata", "MB:0=100;1=100\n")
    assert open_mock(host).capabilities.bandwidth == MBPS
    root = plain_copy(tmp_path, synthetic_host(bandwidth="MiB/s"), without=["/proc/mounts"])
    assert open_resctrl(root).capabilities.bandwidth == MBPS


@pytest.mark.parametrize("domains", [1, 16, 300])
def test_any_number_of_domains(domains):
    backend = open_mock(mock_host(domains=domains, cpus_per_domain=1, cdp=True, ways=20))
    settings = dict.fromkeys(range(domains), Setting(0xFFFF0, 50))
    backend.write(DEFAULT_GROUP, settings)
    assert backend.read(DEFAULT_GROUP) == settings


def test_a_cpu_list_longer_than_a_page_is_still_one_write():
    backend = open_mock(mock_host(cpus_per_domain=1024))
    backend.create("a")
    backend.set_cpus("a", range(0, 2048, 2))
    assert backend.cpus("a") == set(range(0, 2048, 2))


def test_what_is_unknown_is_left_alone():
    schemata = "L3PBM:0=ff\n    L3:0=7ff\nMBHDL:0=on\n"
    files = {"schemata": schemata, "info/NEW/novelty": "x\n", "info/L3/novelty": "y\n", "z": "z\n"}
    host = mock_host(files, domains=1, bandwidth=None)
    backend = open_mock(host)
    backend.write(DEFAULT_GROUP, {0: Setting(0xF)})
    assert host.read("schemata") == schemata.replace("7ff", "00f")
    assert (backend.default_values(), backend.foreign_groups()) == ({"L3": {0: 0xF}}, [])


def test_a_closid_kept_for_io_is_not_offered():
    host = mock_host({"info/L3/io_alloc": "enabled\n"}, closids=3)
    backend = open_mock(host)
    assert backend.capabilities.group_limit == 1
    backend.create("a")
    with driver_error(errno.ENOSPC, "Out of CLOSIDs"):
        backend.create("b")


def test_differing_code_and_data_masks_are_restored_as_they_were():
    host = mock_host(cdp=True, bandwidth=None)
    host.write("schemata", "L3CODE:0=00f\nL3DATA:0=7f0\n")
    before, backend = host.read("schemata"), open_mock(host)
    original = backend.default_values()
    backend.write(DEFAULT_GROUP, {0: Setting(0x600)})
    changes = record_changes(host)
    backend.restore_default({**original, "L3": {0: 1}, "L3CODE": {**original["L3CODE"], 9: 1}})
    assert changes == [("write", "schemata", "L3DATA:0=7f0\nL3CODE:0=f\n")]
    assert host.read("schemata") == before


def test_exclusive_and_pseudo_locked_groups_are_marked():
    host = mock_host(domains=1)
    host.write("schemata", "L3:0=7f0\n")
    host.mkdir("alone")
    host.write("alone/schemata", "L3:0=c\n")
    host.write("alone/mode", "exclusive\n")
    host.mkdir("locked")
    host.write("locked/mode", "pseudo-locksetup\n")
    backend = open_mock(host)
    assert backend.foreign_groups()[1].settings == {}
    host.write("locked/schemata", "L3:0=3\n")
    found = [(g.name, g.settings[0].mask, g.exclusive) for g in backend.foreign_groups()]
    assert found == [("alone", 0xC, True), ("locked", 3, True)]
    with driver_error(errno.EINVAL, "the kernel says: Overlaps with exclusive group"):
        backend.write(DEFAULT_GROUP, {0: Setting(0x7FC)})


def test_a_value_that_does_not_read_back_is_an_error():
    host = mock_host()
    backend = open_mock(host)

    def meddle(*change):
        host.after_change = None
        host.write("schemata", "L3:0=7\n")

    host.after_change = meddle
    with driver_error(errno.EIO, "reads L3:0=7;1=7ff just after L3:0=3 was written"):
        backend.write(DEFAULT_GROUP, {0: Setting(3)})


def test_a_stale_complaint_is_not_given_as_the_reason():
    host = mock_host()
    backend = open_mock(host)
    with driver_error(errno.EINVAL, "non-consecutive"):
        backend.write(DEFAULT_GROUP, {0: Setting(5)})
    with driver_error(errno.ENOENT, "nfvpermit-a/schemata: No such file or directory$"):
        backend.write("a", {0: Setting(3)})


@pytest.mark.parametrize("name", ["", "../x", "a/mon_groups/b", "a\nb"])
def test_a_name_cannot_reach_outside_our_groups(name):
    host = mock_host()
    backend, changes = open_mock(host), record_changes(host)
    for change in (backend.create, backend.remove):
        with driver_error(errno.EINVAL, "cannot name a resctrl group"):
            change(name)
    assert changes == []


def test_each_thread_is_one_write_and_the_caller_is_never_moved():
    host = mock_host()
    backend = open_mock(host)
    backend.create("a")
    changes = record_changes(host)
    backend.add_threads("a", [NO_SUCH_THREAD, 0, 1])
    assert [text for _, _, text in changes] == ["1\n", f"{NO_SUCH_THREAD}\n"]


def test_a_counter_that_gives_a_word_has_no_value():
    host = mock_host()
    backend = open_mock(host)
    backend.create("a")
    host.set_counter("nfvpermit-a/mon_data/mon_L3_01/llc_occupancy", 4096)
    for reading, total in ((900, 900), ("Unavailable", None), (30, 30), ("Error", None)):
        host.set_counter("nfvpermit-a/mon_data/mon_L3_01/mbm_total_bytes", reading)
        assert backend.usage("a", [1, 7]) == {1: Usage(4096, total, 0)}
    assert backend.usage("a").keys() == {0, 1}


def test_other_kinds_of_monitoring():
    assert open_mock(mock_host(monitoring=False)).usage(DEFAULT_GROUP) == {}
    arm = open_mock(sample_host("arm-mpam-vendor"))
    assert arm.usage(DEFAULT_GROUP)[1] == Usage(57714688, None, None)


def test_refresh_tells_of_a_remount_or_of_cpus_once():
    host = mock_host()
    backend = open_mock(host)
    backend.claim()
    backend.create("a")
    assert not backend.refresh()
    host.remount()
    assert [backend.refresh(), backend.refresh(), backend.groups()] == [True, False, []]
    with driver_error(errno.EBUSY, "already managing"):
        open_mock(host).claim()
    host.set_online(range(4))
    assert backend.refresh()
    assert backend.capabilities.domains == {0: {0, 1, 2, 3}}


def test_a_cpu_that_was_seen_half_way_online_is_looked_at_again():
    host = mock_host(cpus_per_domain=2)
    host.set_online([0, 1])
    backend = open_mock(host)
    host.system_files[f"{CPU_FOLDER}/online"] = "0-2\n"
    assert backend.refresh()
    host.set_online([0, 1, 2])
    assert [backend.refresh(), backend.refresh()] == [True, False]
    assert backend.capabilities.domains == {0: {0, 1}, 1: {2}}


@pytest.mark.parametrize("name", BUNDLED_HOSTS)
def test_bundled_hosts_have_the_ways_in_their_names(name):
    assert name.endswith(f"-{open_mock(MockHost(bundled_host(name))).capabilities.cache.ways}way")


def test_no_resctrl_at_all(tmp_path):
    with driver_error(errno.ENOENT, "has no resctrl.*--dry-run"):
        open_resctrl(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_an_ordinary_empty_directory(tmp_path):
    place = tmp_path / "sys/fs/resctrl"
    place.mkdir(parents=True)
    with driver_error(errno.ENOENT, "not mounted.*ordinary empty directory; run mount -t resctrl"):
        open_resctrl(tmp_path)
    assert list(place.iterdir()) == []


def test_a_monitoring_only_host():
    host = sample_host("monitoring-only")
    changes = record_changes(host)
    with driver_error(errno.EOPNOTSUPP, "only monitoring.*rdt=l3cat"):
        open_mock(host)
    assert changes == []


def test_no_permission(tmp_path, monkeypatch):
    plain_copy(tmp_path, synthetic_host())
    (tmp_path / "sys/fs/resctrl/schemata").chmod(0o444)
    if os.geteuid() == 0:  # who may write to any file
        monkeypatch.setattr(os, "access", lambda *arguments, **options: False)
    with driver_error(errno.EACCES, "Permission denied; run as root"):
        open_resctrl(tmp_path)


def test_a_mount_in_another_place(tmp_path):
    plain_copy(tmp_path, synthetic_host())
    (tmp_path / "sys/fs/resctrl").rename(tmp_path / "my rdt")
    (tmp_path / "proc/mounts").write_text("none /my\\040rdt resctrl rw,mba_MBps 0 0\n")
    assert open_resctrl(tmp_path).capabilities.bandwidth == MBPS


def test_without_cache_ids_domains_are_numa_nodes(tmp_path):
    plain_copy(tmp_path, synthetic_host(cpus_per_domain=2), without=["/cache/", "/topology/"])
    assert open_resctrl(tmp_path).capabilities.domains == {0: {0, 1}, 1: {2, 3}}
    (tmp_path / CPU_FOLDER.lstrip("/") / "online").write_text("0,2-3\n")
    assert (online_cpus(tmp_path), l3_domains(tmp_path)) == ({0, 2, 3}, {0: {0}, 1: {2, 3}})


def test_without_any_topology_every_cpu_counts_as_in_every_domain(tmp_path):
    plain_copy(tmp_path, synthetic_host(cpus_per_domain=1), without=["/cpu0/", "/cpu1/"])
    found = open_resctrl(tmp_path).capabilities
    assert found.domains == {0: {0, 1}, 1: {0, 1}}
    assert "grant in every domain" in found.notes[0]
