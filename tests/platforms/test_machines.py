"""Labelled virtual machines on real libvirt, behind a tap and behind Open vSwitch."""

from tests.platforms.machines import Libvirt, start_switch

OURS = "<n:vnf xmlns:n='urn:nfvpermit:1' profile='nf'/>"
NOVA = """
<nova:instance xmlns:nova='http://openstack.org/xmlns/libvirt/nova/1.1'>
  <nova:name>edge router</nova:name>
  <nova:flavor name='vnf.small'><nova:extraSpecs>
    <nova:extraSpec name='hw:cpu_policy'>dedicated</nova:extraSpec>
    <nova:extraSpec name='nfvpermit:profile'>nf</nova:extraSpec>
  </nova:extraSpecs></nova:flavor>
  <nova:owner><nova:project uuid='5f2e'>edge</nova:project></nova:owner>
</nova:instance>
"""


def test_a_domain_on_a_tap_is_protected_followed_and_let_go(sandbox, host):
    virsh = Libvirt(sandbox)
    host.configure("libvirt")
    host.start()
    virsh.run("fw", OURS)
    host.expect_threads("fw", virsh.vcpus("fw"))  # and none of the emulator's
    assert host.vnf("fw")["origin"] == "libvirt"
    host.expect_traffic_to_move_schemata("fw", first := virsh.tap("fw"))

    virsh("destroy", "fw")
    virsh("start", "fw")
    host.expect_threads("fw", vcpus := virsh.vcpus("fw"))
    assert virsh.tap("fw") != first
    host.expect_traffic_to_move_schemata("fw", virsh.tap("fw"))

    label = "<vnf profile='nf' priority='99'/>"
    virsh("metadata", "fw", "urn:nfvpermit:1", "--key=n", f"--set={label}", "--live")
    host.wait_for_warning("fw (libvirt): priority is 99, and this host's max_priority lowers it")

    virsh.server.stop()
    host.daemon.stop()
    host.start()
    host.expect_threads("fw", vcpus)  # found without libvirtd
    virsh.start()
    virsh("destroy", "fw")
    host.expect_group_to_go("fw")


def test_a_nova_instance_on_vhost_user_is_protected_followed_and_let_go(sandbox, host):
    name, socket = "instance-0000002a", start_switch(sandbox, "vhu0")
    virsh = Libvirt(sandbox)
    host.configure("libvirt")
    host.start()
    virsh.run(name, NOVA, vhost_user=socket)
    host.expect_threads(name, virsh.vcpus(name))
    host.expect_traffic_to_move_schemata(name, "wire")

    virsh("destroy", name)
    virsh("start", name)
    host.expect_threads(name, virsh.vcpus(name))
    host.expect_traffic_to_move_schemata(name, "wire")

    virsh("destroy", name)
    host.expect_group_to_go(name)
