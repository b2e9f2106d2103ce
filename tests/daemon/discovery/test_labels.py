"""What tenants write, and what the host's config lets it mean."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.discovery.labels import LABELS, judge
from nfvpermit.daemon.ingress import IngressSettings
from nfvpermit_drivers.platforms.workload import Port, Workload
from nfvpermit_drivers.processes.threads import Part
from nfvpermit_drivers.processes.tree import Process
from tests.support.platforms import FakeCri, FakeDocker

OURS = {"profile": "firewall"}
PARTS = {"main": Part(Process(70, 1)), "sidecar": Part(Process(71, 1))}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    (path := tmp_path_factory.mktemp("labels") / "c.toml").write_text(
        '[[discover]]\nplatform = "cri"\nmax_priority = 5\nmax_min_gbps = 20\n'
    )
    return load_config(path)


def verdict(config, labels, **fields):
    plain = {"id": "1", "name": "edge.fw", "parts": PARTS, "ports": (Port("inside", "eth0"),)}
    workload = Workload(**plain | fields, labels=OURS | labels)
    return judge(workload, config.settings.discover[0], config)


def test_labels_become_terms(config):
    vnf, warnings = verdict(config, {"priority": " 5", "min_gbps": "1.5", "sla_gbps": "4"})
    terms = vnf.terms
    assert (terms.priority, terms.min_gbps, terms.sla_gbps, terms.learn) == (5, 1.5, 4, False)
    assert (vnf.ingress, warnings) == (
        IngressSettings(interface="eth0", netns="/proc/70/ns/net"),
        (),
    )


def test_the_host_caps_what_a_learner_claims(config):
    vnf, warnings = verdict(config, {"profile": "learn", "priority": "6", "min_gbps": "400"})
    assert (vnf.profile, vnf.terms.learn) == (None, True)
    assert (vnf.terms.priority, vnf.terms.min_gbps) == (5, 20)
    assert sorted(warnings) == [
        "edge.fw (cri): nfvpermit/min_gbps is 400, and this host's max_min_gbps lowers it to 20",
        "edge.fw (cri): nfvpermit/priority is 6, and this host's max_priority lowers it to 5",
    ]


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        ({"profile": "firewal"}, "No profile 'firewal'. Did you mean 'firewall'?"),
        ({"profile": "../../etc/passwd"}, "Use 'learn' to learn it"),
        ({"profile": ""}, "nfvpermit/profile is missing"),
        ({"priorty": "2"}, "'nfvpermit/priorty' is not one of our labels; did you mean 'priority'"),
        ({"pid": "1"}, "is not one of our labels"),
        ({"netns": "/proc/1/ns/net"}, "is not one of our labels"),
        ({"priority": "0"}, "nfvpermit/priority = '0' must be a whole number, 1 or more"),
        ({"priority": "²"}, "must be a whole number"),
        ({"min_gbps": "nan"}, "must be a number of Gbps"),
        ({"min_gbps": "2 Gbps"}, "without a unit"),
        ({"min_gbps": "9"}, "above its profile's maximum; use 8 or less"),
        ({"min_gbps": "3", "sla_gbps": "2"}, "is above sla_gbps"),
        ({"sla_gbps": "0"}, "must be more than 0"),
        ({"interface": "ens1f0"}, "is not one of its interfaces; use one of 'eth0'"),
        ({"containers": "theirs"}, "names none that runs; use one of 'main', 'sidecar'"),
        ({"workload": "x" * 300}, "is over 256 characters"),
    ],
)
def test_a_bad_label_refuses_the_workload_and_says_why(config, labels, reason):
    vnf, (warning,) = verdict(config, labels)
    assert (vnf, warning.startswith("edge.fw (cri) is not protected: ")) == (None, True)
    assert reason in warning


values = st.sampled_from(["1", "1e9", "main", "/proc/1/ns/net", "0000:3b:02.1", "lo"]) | st.text()


@given(st.dictionaries(st.sampled_from(LABELS[1:]), values, max_size=2))
def test_no_label_reaches_beyond_its_own_workload(config, labels):
    vnf, warnings = verdict(config, labels)
    assert all(warning.isprintable() for warning in warnings)
    assert vnf or warnings
    if vnf:
        assert set(vnf.selector.parts) <= set(PARTS.values())
        assert vnf.ingress.interface == "eth0"
        assert vnf.ingress.netns in ("/proc/70/ns/net", "/proc/71/ns/net")
        assert (vnf.terms.priority <= 5, vnf.terms.min_gbps <= 8) == (True, True)


def test_of_several_interfaces_the_first_is_measured_with_a_warning(config):
    ports = (Port("inside", "net1"), Port("inside", "eth0"))
    vnf, (warning,) = verdict(config, {}, ports=ports)
    assert (vnf.ingress.interface, "choose one with nfvpermit/interface" in warning) == (
        "net1",
        True,
    )
    vnf, warnings = verdict(config, {"interface": "eth0"}, ports=ports)
    assert (vnf.ingress.interface, warnings) == ("eth0", ())


def test_on_the_hosts_network_the_interface_must_be_named(config):
    on_host = {"ports": (), "shares_host_network": True}
    assert "on the host's network" in verdict(config, {}, **on_host).warnings[0]
    named = verdict(config, {"interface": "ens1f0"}, **on_host).vnf
    assert named.ingress == IngressSettings(interface="ens1f0")
    assert verdict(config, {"interface": "../x"}, **on_host).vnf is None


def test_long_names_stay_apart_and_odd_ones_are_refused(config):
    first, second = (verdict(config, {}, name="é" * 200 + end).vnf.name for end in "ab")
    assert (first != second, len(first.encode()) <= 128) == (True, True)
    for name in ("a/b", "a\nb"):
        vnf, (warning,) = verdict(config, {}, name=name)
        assert (vnf, warning.isprintable()) == (None, True)


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
async def test_replicas_are_alike_within_one_namespace_only(fake, watch, processes):
    pid = processes.start()
    fake.run("a", pid, OURS)
    fake.run("b", pid, OURS)
    fake.run("upgraded", pid, OURS, image="nf:2")
    fake.run("foreign", pid, OURS, namespace="other")
    fake.run("named-1", pid, OURS | {"workload": "fw"})
    fake.run("named-2", pid, OURS | {"workload": "fw"}, image="nf:2")
    fake.run("deployed", pid, OURS, pod_labels={"pod-template-hash": "5d4"})
    fake.run("starting", pid, OURS, pod_labels={"pod-template-hash": "5d4"}, image="init:1")
    keys = [vnf.workload for vnf in (await watch(fake.section()).poll()).vnfs]
    assert [keys.index(key) for key in keys] == [0, 0, 2, 3, 4, 4, 6, 6]


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
async def test_only_allowed_namespaces_are_looked_into(fake, watch, processes):
    fake.run("fw", processes.start(), OURS, namespace="tenant")
    watching = watch(fake.section(namespaces=["edge"]))
    vnfs, (warning,) = await watching.poll()
    assert (vnfs, "'tenant' is not among the `namespaces`" in warning) == ((), True)
    assert "ContainerStatus" not in fake.asked
    assert watching.reload(fake.section(namespaces=["tenant"])) == ((), ())
    assert (await watching.poll()).vnfs
    assert not watching.reload(fake.section(namespaces=["edge"])).vnfs


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
@pytest.mark.parametrize(
    "extra", [{"rdt": "gold"}, {"others": {"rdt.resources.beta.kubernetes.io/pod": "gold"}}]
)
async def test_a_pod_with_an_rdt_class_is_left_alone(fake, watch, processes, extra):
    fake.run("fw", processes.start(), OURS, **extra)
    vnfs, (warning,) = await watch(fake.section()).poll()
    assert (vnfs, "is left alone: its runtime gives it the RDT class 'gold'" in warning) == (
        (),
        True,
    )


@pytest.mark.parametrize("fake", [FakeCri, FakeDocker], indirect=True)
async def test_a_vf_counts_only_if_the_container_holds_it(fake, watch, processes, tmp_path):
    for group, address in [(7, "0000:3b:02.1"), (8, "0000:3b:02.2")]:
        (tmp_path / f"sys/kernel/iommu_groups/{group}/devices/{address}").mkdir(parents=True)
        (tmp_path / f"sys/bus/pci/devices/{address}/physfn/net").mkdir(parents=True)
    (tmp_path / "sys/class/infiniband_verbs/uverbs3").mkdir(parents=True)
    (tmp_path / "sys/class/infiniband_verbs/uverbs3/device").symlink_to("../../0000:3b:02.2")
    pid, claim = processes.start(), ["PCIDEVICE_INTEL_COM_SRIOV=0000:3b:02.1,0000:3b:02.2"]
    fake.run("vfio", pid, OURS, env=claim, devices=["/dev/vfio/vfio", "/dev/vfio/7"])
    fake.run("mlx5", pid, OURS, env=claim, devices=["/dev/infiniband/uverbs3"])
    fake.run("pretender", pid, OURS, env=claim)
    vnfs = (await watch(fake.section()).poll()).vnfs
    assert [vnf.ingress.vf for vnf in vnfs] == ["0000:3b:02.1", "0000:3b:02.2", None]


@pytest.mark.parametrize(
    ("label", "address"),
    [("ua-Uplink", "0000:3b:02.2"), ("3B:02.2", "0000:3b:02.2"), ("52:54:00:AA", "0000:3b:02.1")],
)
def test_a_port_is_named_as_its_tools_print_it(config, label, address):
    ports = Port("vf", "0000:3b:02.1", ("52:54:00:aa",)), Port("vf", "0000:3b:02.2", ("ua-Uplink",))
    assert verdict(config, {"interface": label}, ports=ports).vnf.ingress.vf == address


def test_interfaces_whose_names_differ_only_in_case_stay_apart(config):
    ports = Port("inside", "wan"), Port("inside", "WAN")
    assert verdict(config, {"interface": "WAN"}, ports=ports).vnf.ingress.interface == "WAN"


def test_a_large_claim_is_quoted_as_it_was_written(config):
    assert "is 123456789," in verdict(config, {"priority": "123456789"}).warnings[0]


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
async def test_a_tenant_that_is_not_allowed_hides_no_other_warning(fake, watch, processes):
    pid = processes.start()
    for number in range(30):
        fake.run(f"noise-{number}", pid, OURS, namespace="tenant")
    fake.run("fw", pid, {"profile": "firewal"})
    warnings = (await watch(fake.section(namespaces=["edge"])).poll()).refusals
    assert warnings[0].startswith("edge.fw (cri) is not protected")
    assert warnings[-1] == "cri has 11 more warnings"
