"""Random hosts and traffic, judged after every single write by what the mock holds."""

import csv
import os
import random
import subprocess
from contextlib import contextmanager, suppress
from importlib.resources import files
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit._common.csv_file import write_csv
from nfvpermit.allocation import POLICIES
from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.mock import synthetic_host
from tests.support.daemon import STEADY
from tests.support.needs import need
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


class Drawn(NamedTuple):
    profile: str
    domains: list
    terms: dict
    section: str


def random_vnf(rng, number, domains, process):
    """A VNF on CPUs of its own, or else the one that `process` is."""
    places = rng.sample(range(len(domains)), 2 if len(domains) > 1 > number else 1)
    chosen = {"cpus": ",".join(str(place * CPUS_PER_DOMAIN + number) for place in places)}
    if process:
        places, chosen = [0], {"pid": process.pid}
    terms = {"priority": rng.randint(1, 2)}
    terms |= rng.choice([{}, {}, {"min_gbps": rng.uniform(0, 3)}, {"sla_gbps": rng.uniform(3, 9)}])
    profile = rng.choice(PROFILES)
    section = vnf(f"v{number}", profile, **chosen, **terms)
    return Drawn(profile, [domains[place] for place in places], terms, section)


@contextmanager
def process_in_first_domain():
    cpu = min(os.sched_getaffinity(0))
    need(cpu < CPUS_PER_DOMAIN, "one of the first CPUs")
    with subprocess.Popen(["sleep", "600"]) as process:
        try:
            os.sched_setaffinity(process.pid, [cpu])
            yield process
        finally:
            process.kill()


def serves(profile, rate, ways, percent):
    top = max(row[1] for row in TABLE if row[0] == profile)
    return any(
        row[0] == profile
        and row[1] * (1.02 if row[1] == top else 1) >= rate
        and row[2] <= ways
        and row[3] <= (percent or 100)
        for row in TABLE
    )


def residents(host, group, vnfs, domain):
    """The VNFs that are in a group and run in a domain. `vN` has the N-th CPU of its domains."""
    cpus = parse_cpu_list(host.read(f"{group}/cpus_list"))
    names = {f"v{cpu % CPUS_PER_DOMAIN}" for cpu in cpus}
    names |= {"v6"} if host.read(f"{group}/tasks") else set()
    return {name for name in names if domain in vnfs[name].domains}


def own_shares(host, vnfs, domain, top_way):
    """(ways, percent) of each VNF that runs in the domain with ways of its own."""
    shares = {}
    for group, (lines, _) in snapshot(host).items():
        mask = lines.get("L3", lines.get("L3CODE"))[domain]
        if group and not mask & top_way and (names := residents(host, group, vnfs, domain)):
            (name,) = names
            shares[name] = mask.bit_count(), lines["MB"][domain] if "MB" in lines else None
    return shares


@settings(max_examples=50)
@given(hosts(), st.sampled_from([p for p in POLICIES if p != "approx"]), st.integers())
def test_every_write_is_legal_and_every_guarantee_is_real(shape, policy, seed):
    rng = random.Random(seed)
    top_way = 1 << (shape["ways"] - 1)
    floor_ways = max(2 if shape["io_mask"] else 1, shape["min_ways"])
    host = synthetic_host(**shape, cpus_per_domain=CPUS_PER_DOMAIN)
    known, vnfs = {}, {}  # every VNF of this run, and those in the running config

    def reload():
        """Other VNFs, terms and policy. Too many reserves are refused, which changes nothing."""
        nonlocal vnfs
        for number in range(7):
            drawn = random_vnf(rng, number, shape["domains"], number == 6 and process)
            before = known.setdefault(f"v{number}", drawn)
            known[f"v{number}"] = drawn if drawn.domains == before.domains else before
        chosen = {name: known[name] for name in rng.sample(sorted(known), rng.randint(1, 7))}
        name = rng.choice([policy, policy, "exact"])
        with suppress(InputError):
            rig.reload(f'policy = "{name}"\n' + "".join(each.section for each in chosen.values()))
            vnfs = chosen

    def check():
        used = {domain for each in vnfs.values() for domain in each.domains}
        floors = dict.fromkeys(used, top_way)
        assert_isolated(rig.host, floors, lambda g, domain: residents(rig.host, g, known, domain))
        for domain in used:
            shares = own_shares(rig.host, known, domain, top_way).values()
            assert sum(ways for ways, _ in shares) <= shape["ways"] - floor_ways
            assert sum(percent or 0 for _, percent in shares) <= 90

    with (
        TemporaryDirectory() as folder,
        process_in_first_domain() as process,
        Rig(folder, vnf("first", cpus="0"), host) as rig,
    ):
        rig.after_write, rates = check, {}
        while not vnfs:
            reload()
        for _ in range(8):
            if rng.random() < 0.25:
                reload()
            if rng.random() < 0.1:
                process.kill()
                process.wait()
            # A VNF that has never been reported on has an unknown rate.
            fresh = {name: rng.choice([0, rng.uniform(0, 6), rng.uniform(0, 11)]) for name in vnfs}
            fresh = {name: rate for name, rate in fresh.items() if rng.random() < 0.7}
            rates = {name: rate for name, rate in (rates | fresh).items() if name in vnfs}
            statuses = rig.tick(**fresh)
            assert rig.status.totals.errors["apply"] == 0
            for name, (profile, domains, terms, _) in vnfs.items():
                if not statuses[name].guaranteed:
                    continue
                assert name in rates
                assert name != "v6" or process.returncode is None
                owed = min(rates[name], terms.get("sla_gbps", 99))
                for domain in domains:
                    assert serves(
                        profile, owed, *own_shares(rig.host, known, domain, top_way)[name]
                    )
        rig.after_write = lambda: None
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
    with Rig(tmp_path, STEADY + f'policy = "{policy}"\n' + "".join(sections)) as rig:
        # What the daemon grants on seeing one row is in force during the next.
        for row, grants in zip(rows, replayed[1:], strict=False):
            statuses = rig.tick(**dict(zip(profiles, row, strict=True))).values()
            assert [[s.llc_ways, s.mba_percent] if s.llc_ways else None for s in statuses] == grants
