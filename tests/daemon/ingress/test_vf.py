"""VFs in a made-up sysfs, with replies that pyroute2 encodes as the kernel does."""

import pytest
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg

from nfvpermit.daemon.ingress import IngressSettings, counts_loss, host_problems
from nfvpermit_drivers.network import sriov

PF = "0000:3b:00.0"
VFS = ["0000:3b:02.0", "0000:3b:02.1"]
VF_1 = IngressSettings(vf="3B:02.1", frame_overhead=0, refresh=0)


class Host:
    def __init__(self, devices):
        self.pf = devices / PF
        for name, port_name in (("ens1f0", "p0"), ("en-rep0", "pf0vf0")):
            (self.pf / "net" / name).mkdir(parents=True)
            (self.pf / "net" / name / "mtu").write_text("1500\n")
            (self.pf / "net" / name / "phys_port_name").write_text(port_name)
        for number, address in enumerate(VFS):
            (devices / address).mkdir()
            (devices / address / "physfn").symlink_to(f"../{PF}")
            (self.pf / f"virtfn{number}").symlink_to(f"../{address}")
        self.bind("ice")
        self.flags = IFF_UP | IFF_LOWER_UP
        self.totals = [{"RX_PACKETS": 5, "RX_BYTES": 5000, "RX_DROPPED": 0} for _ in VFS]
        self.asked = []

    def bind(self, driver):
        (self.pf / "driver").unlink(missing_ok=True)
        (self.pf / "driver").symlink_to(f"../../drivers/{driver}")

    def count(self, number, **increments):
        for counter, increment in increments.items():
            self.totals[number][counter] += increment

    def reply(self, name):
        self.asked.append(name)
        vfs = []
        for number, totals in enumerate(self.totals):
            stats = [(f"IFLA_VF_STATS_{counter}", total) for counter, total in totals.items()]
            mac = {"vf": number, "mac": "02:00:00:00:00:01"}
            attrs = [("IFLA_VF_MAC", mac), ("IFLA_VF_STATS", {"attrs": stats})]
            vfs.append(("IFLA_VF_INFO", {"attrs": attrs}))
        message = ifinfmsg()
        message["flags"] = self.flags
        message["attrs"] = [("IFLA_IFNAME", name), ("IFLA_VFINFO_LIST", {"attrs": vfs})]
        message.encode()
        return bytes(message.data)


@pytest.fixture
def host(tmp_path, monkeypatch):
    host = Host(tmp_path)
    monkeypatch.setattr(sriov, "PCI_DEVICES", tmp_path)
    monkeypatch.setattr(sriov, "ask_pf", host.reply)
    return host


async def test_vfs_share_a_question_and_count_received_plus_dropped(sampler, host, tick, tmp_path):
    sampler.configure({"fw": VF_1, "nat": IngressSettings(vf=VFS[0], refresh=0)}, tmp_path)
    await sampler.prime()
    host.count(1, RX_PACKETS=750, RX_BYTES=750_000, RX_DROPPED=250)
    rates = await tick()
    assert rates["fw"][:5] == pytest.approx((0.008, 0.001, None, 0.25, 250))
    assert rates["nat"].gbps == 0
    assert host.asked == ["ens1f0"] * 2
    assert counts_loss(VF_1) is True


async def test_a_driver_that_counts_no_drops_leaves_loss_unknown(sampler, host, tick, tmp_path):
    host.bind("mlx5_core")
    sampler.configure({"fw": VF_1}, tmp_path)
    await sampler.prime()
    host.count(1, RX_PACKETS=1000, RX_BYTES=10**6, RX_DROPPED=7)
    assert (await tick())["fw"][:5] == pytest.approx((0.008, 0.001, None, None, None))
    assert counts_loss(VF_1) is False


async def test_zeros_are_not_idle_and_what_follows_them_is_no_burst(sampler, host, tick, tmp_path):
    sampler.configure({"fw": VF_1}, tmp_path)
    await sampler.prime()
    totals, host.totals[1] = host.totals[1], dict.fromkeys(host.totals[1], 0)
    assert "driver 'ice' reports only zeros" in (await tick())["fw"].problem
    host.totals[1] = totals
    assert [(await tick())["fw"].gbps for _ in range(2)] == [None, 0]


def test_check_names_the_fault(host, tmp_path):
    def problem(address):
        return " ".join(host_problems(IngressSettings(vf=address), tmp_path))

    assert problem(VFS[1]) == ""
    assert "does not exist; `lspci -D`" in problem("0000:3b:02.7")
    assert "is not a VF" in problem(PF)
    host.totals.pop()
    assert "does not list VF" in problem(VFS[1])
    host.flags = IFF_UP
    assert "PF 'ens1f0' is down" in problem(VFS[0])
    (host.pf / "net").rename(host.pf / "gone")
    assert "bind the PF" in problem(VFS[0])


def test_the_real_kernel_takes_the_question():
    reply = sriov.ask_pf("lo")
    assert b"lo\0" in reply
    assert sriov.parse_vfs(reply) == {}
