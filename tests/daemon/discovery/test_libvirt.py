"""Status files that the real libvirt of tests/platforms cannot be made to write."""

import os
import threading

import pytest

from nfvpermit.daemon.ingress import IngressSettings
from nfvpermit_drivers.processes.threads import ThreadFinder
from tests.support.platforms import FakeLibvirt

pytestmark = pytest.mark.parametrize("fake", [FakeLibvirt], indirect=True)

OURS = {"profile": "firewall"}
VF = "<source><address domain='0x0000' bus='0x3b' slot='0x02' function='0x1'/></source>"


def nova(project="edge", specs="", version="1.1"):
    return (
        f"<instance xmlns='http://openstack.org/xmlns/libvirt/nova/{version}'>"
        f"<flavor name='vnf.small'><extraSpecs>{specs}</extraSpecs></flavor>"
        f"<owner><project uuid='id-of-{project}'>{project}</project></owner></instance>"
    )


def interface(kind, inside):
    return f"<interface type='{kind}'>{inside}</interface>"


async def test_only_vcpus_of_the_domains_own_process_are_taken(fake, watch, processes):
    vcpu, stranger = threading.get_native_id(), processes.start()
    fake.run("fw", os.getpid(), OURS, vcpus=[vcpu, stranger])
    (vnf,) = (await watch(fake.section()).poll()).vnfs
    assert ThreadFinder(vnf.selector).threads() == {vcpu}


@pytest.mark.parametrize(
    ("devices", "ingress"),
    [
        (interface("bridge", "<target dev='vnet3'/>"), {"interface": "vnet3", "direction": "tx"}),
        (interface("direct", "<target dev='macvtap0'/>"), {"interface": "macvtap0"}),
        (interface("vhostuser", "<source path='/run/x/vhu1'/>"), {"ovs": "vhu1"}),
        (interface("hostdev", VF), {"vf": "0000:3b:02.1"}),
        (interface("network", f"<actual type='hostdev'>{VF}</actual>"), {"vf": "0000:3b:02.1"}),
        (f"<hostdev type='pci'>{VF}</hostdev>", {"vf": "0000:3b:02.1"}),
        (f"<hostdev type='pci'>{VF.replace('3b', '5e')}</hostdev>", None),  # a GPU, say
        (interface("user", ""), None),
    ],
)
async def test_each_kind_of_port(fake, watch, processes, tmp_path, devices, ingress):
    (tmp_path / "sys/bus/pci/devices/0000:3b:02.1/physfn/net").mkdir(parents=True)
    fake.run("fw", processes.start(), OURS, devices=devices)
    vnfs, warnings = await watch(fake.section()).poll()
    assert [vnf.ingress for vnf in vnfs] == ([IngressSettings(**ingress)] if ingress else [])
    assert len(warnings) == (0 if ingress else 1)


@pytest.mark.parametrize("choice", ["vnet1", "net1", "52:54:00:AA:00:01"])
async def test_a_port_is_chosen_by_name_alias_or_mac(fake, watch, processes, choice):
    port = "<target dev='vnet{0}'/><alias name='net{0}'/><mac address='52:54:00:aa:00:0{0}'/>"
    devices = "".join(interface("bridge", port.format(number)) for number in range(2))
    fake.run("fw", processes.start(), OURS | {"interface": choice}, devices=devices)
    assert (await watch(fake.section()).poll()).vnfs[0].ingress.interface == "vnet1"


async def test_nova_opts_in_by_extra_spec_or_by_flavor_within_projects(fake, watch, processes):
    pid, spec = processes.start(), "<extraSpec name='nfvpermit:profile'>router</extraSpec>"
    fake.run("a", pid, {}, metadata=nova(specs=spec))
    fake.run("b", pid, {}, metadata=nova(version="1.0"))
    fake.run("c", pid, {}, metadata=nova("other", spec))
    watching = watch(fake.section(namespaces=["edge"]))
    vnfs, (warning,) = await watching.poll()
    assert [(vnf.name, vnf.profile.name) for vnf in vnfs] == [("a", "router")]
    assert warning.startswith("c (libvirt) is not protected: 'other' is not among")
    watching.reload(fake.section(namespaces=["id-of-edge"]) + 'flavors."vnf.small" = "firewall"')
    assert [vnf.profile.name for vnf in (await watching.poll()).vnfs] == ["router", "firewall"]


@pytest.mark.parametrize("tag", ["cachetune", "memorytune"])
async def test_a_domain_with_its_own_allocation_is_left_alone(fake, watch, processes, tag):
    fake.run("fw", processes.start(), OURS, cputune=f"<{tag} vcpus='0'/>")
    vnfs, (warning,) = await watch(fake.section()).poll()
    assert vnfs == ()
    assert warning.startswith(
        f"fw (libvirt) is left alone: libvirt gives it a resctrl group for <{tag}>"
    )


async def test_a_file_that_outlived_its_qemu_is_ignored(fake, watch, processes):
    processes.end(dead := processes.start())
    fake.run("dead", dead, OURS)
    fake.run("reused", processes.start(), OURS)
    os.utime(fake.path / "reused.xml", (1e9, 1e9))
    assert await watch(fake.section()).poll() == ((), ())


@pytest.mark.parametrize(
    "text",
    ["<domstatus", "<domain/>", "<!DOCTYPE a [<!ENTITY b 'c'>]><domstatus/>", " " * 2**23],
    ids=["cut", "definition", "doctype", "huge"],
)
async def test_a_damaged_file_costs_no_vnf_its_place(fake, watch, processes, text):
    fake.run("fw", processes.start(), OURS)
    known = (await (watching := watch(fake.section())).poll()).vnfs
    for name in ("fw", "other"):
        (fake.path / f"{name}.xml").write_text(text)
    vnfs, (warning,) = await watching.poll(3600)
    assert (vnfs, "other.xml cannot be read" in warning) == (known, True)
