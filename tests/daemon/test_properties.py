"""Random hosts and traffic, judged after every single write by what the mock holds."""

import csv
import random
from importlib.resources import files
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfvpermit._common.csv_file import write_csv
from nfvpermit.allocation import POLICIES
from nfvpermit_drivers.mock import synthetic_host
from tests.support.rig import Rig, assert_isolated, snapshot, vnf

CPUS_PER_DOMAIN = 8
TABLE = [
    (row["profile"], float(row["rate_gbps"]), int(row["llc_ways"]), int(row["mba_percent"]))
    for row in csv.DictReader(
        line
        for line in files("nfvpermit.allocation").joinpath("table_i.csv").read_text().splitlines()
        if not line.startswith('"')
    )
]
PROFILES = sorted({row[0] for row in TABLE})


@st.composite
def hosts(draw):
    ways = draw(st.integers(7, 20))
    return {
        "ways": ways,
        "domains": draw(st.sampled_from([[0], [0, 1], [0, 2, 6]])),
        "closids": draw(st.integers(3, 16)),
        "io_mask": draw(st.sampled_from([0, 3 << (ways - 2), 3 << (ways - 2) | 1])),
        "min_ways": draw(st.integers(0, 2)),
        "bandwidth": draw(st.sampled_from(["percent", "percent", None])),
        "cdp": draw(st.booleans()),
    }


def random_vnfs(rng, domains):
    """Each VNF's profile and domains, and the config that says so."""
    vnfs, config = {}, ""
    for number in range(rng.randint(1, 7)):
        places = rng.sample(range(len(domains)), 2 if len(domains) > 1 > number else 1)
        cpus = ",".join(str(place * CPUS_PER_DOMAIN + number) for place in places)
        profile = rng.choice(PROFILES)
        vnfs[f"v{number}"] = profile, [domains[place] for place in places]
        config += vnf(f"v{number}", profile, cpus=cpus, priority=rng.randint(1, 2))
    return vnfs, config


def own_shares(host, vnfs, domain, top_way):
    """(ways, percent) of each VNF that runs in the domain with ways of its own."""
    shares = {}
    for group, (lines, cpus) in snapshot(host).items():
        name = group.removeprefix("nfvpermit-")
        mask = lines.get("L3", lines.get("L3CODE"))[domain]
        if group and cpus.strip() and domain in vnfs[name][1] and not mask & top_way:
            shares[name] = mask.bit_count(), lines["MB"][domain] if "MB" in lines else None
    return shares


@settings(max_examples=60)
@given(hosts(), st.sampled_from([p for p in POLICIES if p != "approx"]), st.integers())
def test_every_write_is_legal_and_every_guarantee_is_real(shape, policy, seed):
    rng = random.Random(seed)
    vnfs, config = random_vnfs(rng, shape["domains"])
    used = {domain for _, domains in vnfs.values() for domain in domains}
    top_way = 1 << (shape["ways"] - 1)
    floor_ways = max(2 if shape["io_mask"] else 1, shape["min_ways"])
    host = synthetic_host(**shape, cpus_per_domain=CPUS_PER_DOMAIN)
    with TemporaryDirectory() as folder, Rig(folder, f'policy = "{policy}"\n{config}', host) as rig:

        def check():
            assert_isolated(rig.host, dict.fromkeys(used, top_way))
            for domain in used:
                shares = own_shares(rig.host, vnfs, domain, top_way).values()
                assert sum(ways for ways, _ in shares) <= shape["ways"] - floor_ways
                assert sum(percent or 0 for _, percent in shares) <= 90

        rig.after_write = check
        for _ in range(6):
            rates = {name: rng.choice([0, rng.uniform(0, 6), rng.uniform(0, 11)]) for name in vnfs}
            statuses = rig.tick(**rates)
            assert rig.status.totals.errors["apply"] == 0
            for name, (profile, domains) in vnfs.items():
                for domain in domains if statuses[name].guaranteed else ():
                    ways, percent = own_shares(rig.host, vnfs, domain, top_way)[name]
                    assert any(
                        row[0] == profile
                        and row[1] >= rates[name]
                        and row[2] <= ways
                        and row[3] <= (percent or 100)
                        for row in TABLE
                    )
        rig.stop()
        assert snapshot(rig.host) == rig.found


@pytest.mark.parametrize("policy", POLICIES)
def test_replay_and_the_daemon_grant_the_same(tmp_path, cli, policy):
    rng = random.Random(3)
    profiles = {"a": "router", "b": "firewall", "c": "simple-forward", "d": "flow-tracker"}
    rows = [[round(rng.uniform(0, 9), 2) for _ in profiles] for _ in range(25)]
    write_csv(trace := tmp_path / "trace.csv", list(profiles), rows)
    options = [word for column in profiles.items() for word in ("--vnf", "=".join(column))]
    options += ["--ways", 9, "--bandwidth", 90, "--policy", policy, "--json"]
    replayed = cli("replay", trace, *options).json["policies"][policy]["grants"]

    sections = [vnf(name, profiles[name], cpus=str(cpu)) for cpu, name in enumerate(profiles)]
    with Rig(tmp_path, f'policy = "{policy}"\n' + "".join(sections)) as rig:
        # What the daemon grants on seeing one row is in force during the next.
        for row, grants in zip(rows, replayed[1:], strict=False):
            statuses = rig.tick(**dict(zip(profiles, row, strict=True))).values()
            assert [[s.llc_ways, s.mba_percent] if s.llc_ways else None for s in statuses] == grants
