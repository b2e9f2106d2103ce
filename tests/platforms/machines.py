"""Real libvirt with an emulated QEMU, and real Open vSwitch with DPDK, in a sandbox."""

import os
from pathlib import Path

from tests.support.needs import REPO, need, need_program

_QEMU_CONF = """
user = "root"
group = "root"
security_driver = "none"
dynamic_ownership = 0
remember_owner = 0
namespaces = []
stdio_handler = "file"
cgroup_controllers = []
"""
_DOMAIN = """
<domain type='qemu'>
  <name>{name}</name><memory unit='MiB'>64</memory><vcpu>2</vcpu>
  <metadata>{metadata}</metadata>
  <memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>
  <os><type arch='x86_64' machine='pc'>hvm</type>{boot}</os>
  <devices>
    <interface type='{kind}'>{source}<model type='virtio'/><rom enabled='no'/></interface>
    <memballoon model='none'/><controller type='usb' model='none'/>
  </devices>
</domain>
"""
_DPDK_SWITCH = Path("/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk")


class Libvirt:
    def __init__(self, sandbox):
        need_program("libvirtd", "libvirt-daemon-system")
        need_program("virsh", "libvirt-clients")
        need_program("qemu-system-x86_64", "qemu-system-x86")
        self._sandbox = sandbox
        sandbox.run("mount", "-t", "tmpfs", "tmpfs", "/etc/libvirt")  # without the machine's VMs
        sandbox.outside("/etc/libvirt/qemu.conf").write_text(_QEMU_CONF)
        self.start()

    def __call__(self, *arguments, **options):
        return self._sandbox.run("virsh", "--connect=qemu:///system", *arguments, **options)

    def start(self):
        self.server = self._sandbox.start("libvirtd")
        self.server.wait_until(lambda: "Name" in self("list", check=False), "libvirtd")

    def run(self, name, metadata="", vhost_user=None):
        """A domain on a tap that nothing reads, or on vhost-user with iPXE as its driver."""
        kind, source, boot = "ethernet", "", ""
        if vhost_user:
            need((guest := REPO / ".rig/ipxe.lkrn").exists(), "iPXE, which .ci/platforms unpacks")
            kind, source = "vhostuser", f"<source type='unix' path='{vhost_user}' mode='server'/>"
            boot = f"<kernel>{guest}</kernel><cmdline>ifopen &amp;&amp; prompt</cmdline>"
        text = _DOMAIN.format(name=name, metadata=metadata, kind=kind, source=source, boot=boot)
        (file := self._sandbox.folder / f"{name}.xml").write_text(text)
        self("define", file)
        self("start", name)

    def vcpus(self, name):
        """The vCPUs' threads, as QEMU itself gives them."""
        answer = self("qemu-monitor-command", name, "--hmp", "info cpus")
        return {int(line.partition("thread_id=")[2]) for line in answer.splitlines()}

    def tap(self, name):
        return self("domiflist", name).splitlines()[2].split()[0]


def start_switch(sandbox, port):
    """A bridge that sends all frames from the veth `wire` to a vhost-user port; its socket."""
    need(_DPDK_SWITCH.exists(), "the package openvswitch-switch-dpdk")
    socket, database, cpu = (
        f"/run/{port}.sock",
        "/run/openvswitch/conf.db",
        max(os.sched_getaffinity(0)),
    )
    sandbox.run("mkdir", "/run/openvswitch")
    sandbox.run("ovsdb-tool", "create", database, "/usr/share/openvswitch/vswitch.ovsschema")
    server = sandbox.start("ovsdb-server", database, "--remote=punix:/run/openvswitch/db.sock")
    server.wait_until(sandbox.outside("/run/openvswitch/db.sock").exists, "ovsdb-server")
    options = ["dpdk-init=true", f"pmd-cpu-mask={1 << cpu:#x}", "pmd-maxsleep=500"]
    options += ["per-port-memory=true", 'dpdk-extra="--no-huge --legacy-mem -m 512 --no-pci"']
    settings = (f"other_config:{option}" for option in options)
    sandbox.run("ovs-vsctl", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *settings)
    sandbox.start(_DPDK_SWITCH)
    links = "link add wire type veth peer name uplink\nlink set wire up\nlink set uplink up\n"
    sandbox.run("ip", "-b", "-", stdin=links)
    bridge = (
        "add-br br0 -- set bridge br0 datapath_type=netdev -- add-port br0 uplink -- "
        f"add-port br0 {port} -- set Interface {port} type=dpdkvhostuserclient "
        f"options:vhost-server-path={socket}"
    )
    sandbox.run("ovs-vsctl", "--timeout=150", *bridge.split())
    sandbox.run("ovs-ofctl", "add-flow", "br0", f"in_port=uplink,actions=output:{port}")
    return socket
