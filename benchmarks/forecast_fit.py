"""Fits the weights with which `forecast` starts, and compares them with the bundled ones.

They are fitted on synthetic traffic and on the public traces' columns that no policy is scored
on. With `--write`, the new weights replace the bundled ones.
"""

import random
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from benchmarks.report import figure, heading
from nfvpermit._common.documents import read_json, write_json
from nfvpermit.allocation._forecaster import WEIGHTS_FILE
from nfvpermit.allocation._history import History, features_together
from nfvpermit.allocation._traces import scaled
from tests.support.allocation import SCORED_TRACES, SHAPES, synthetic_series, trace_columns

TRACES = Path(__file__).resolve().parents[2] / "shared" / "data" / "traces"
ROWS = 400
HIDDEN_UNITS = 10
HOSTS_PER_TRACE = 28
BLENDED_HOSTS_PER_TRACE = 20
SYNTHETIC_HOSTS = 40


def real_hosts(rng):
    """Groups of series that were recorded side by side, as they are and blended."""
    for name in (*SCORED_TRACES, "nab_aws"):
        recorded = trace_columns(TRACES, name)[5 if name in SCORED_TRACES else 0 :]
        for number in range(HOSTS_PER_TRACE + BLENDED_HOSTS_PER_TRACE):
            count = rng.randint(2, 6)
            columns = recorded if number < HOSTS_PER_TRACE else blended(rng, recorded, count)
            start = rng.randrange(max(len(columns[0]) - ROWS, 1))
            yield [
                scaled(column, percentile=rng.uniform(85, 99), top_gbps=1)[start : start + ROWS]
                for column in rng.sample(columns, min(len(columns), count))
            ]


def blended(rng, columns, count):
    """Sums of a few flows, over a tick of one to three rows: what a VNF is more likely to see."""
    step = rng.choice([1, 1, 2, 3] if len(columns[0]) > 1.5 * ROWS else [1, 1, 2])
    rows = np.array(columns)[:, : len(columns[0]) // step * step]
    flows = rows.reshape(len(columns), -1, step).sum(axis=2)
    flows = list(flows / np.percentile(flows, 95, axis=1, keepdims=True))
    mixes = (rng.sample(flows, min(len(flows), rng.choice([1, 2, 2, 3]))) for _ in range(count))
    return [sum(rng.random() * flow for flow in mix).tolist() for mix in mixes]


def synthetic_host(rng):
    """Unrelated series, which on some hosts share a few short outages."""
    host = [synthetic_series(rng, rng.choice(SHAPES), ROWS) for _ in range(rng.randint(1, 6))]
    for start in rng.sample(range(ROWS - 4), rng.choice([0, 4])):
        for tick in range(start, start + rng.randint(1, 4)):
            left = rng.uniform(0, 0.4)
            for series in host:
                series[tick] *= left
    return host


def examples(rng, hosts):
    """The features at every tick for random limits, and whether the next rate was within each."""
    features, outcomes = [], []
    for host in hosts:
        limits = [sorted(rng.uniform(0.3, 0.95) for _ in range(rng.randint(2, 4))) for _ in host]
        histories = [History(own, series[0]) for own, series in zip(limits, host, strict=True)]
        seen = []
        for rates in list(zip(*host, strict=True))[1:]:
            for history, own, rate in zip(
                histories, features_together(histories), rates, strict=True
            ):
                seen += own
                outcomes += history.add(rate)
        features.append(np.array(seen, np.float32))
    return np.vstack(features), np.array(outcomes)


def fit(features, outcomes):
    network = MLPClassifier(
        [HIDDEN_UNITS], alpha=0.01, batch_size=2048, random_state=0, warm_start=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for pace, epochs in ((0.005, 15), (0.0005, 5)):  # The slow end settles the weights.
            network.set_params(learning_rate_init=pace, max_iter=epochs)
            network.fit(features[:, :-1], outcomes)
    hidden = np.vstack([network.coefs_[0], network.intercepts_[0]]).T
    return {
        "version": 1,
        "hidden": hidden.astype(float).round(4).tolist(),
        "output": network.coefs_[1][:, 0].astype(float).round(4).tolist(),
        "bias": round(float(network.intercepts_[1][0]), 4),
    }


def brier_score(weights, features, outcomes):
    activations = np.maximum(features @ np.array(weights["hidden"]).T, 0)
    chances = (1 + np.tanh((activations @ weights["output"] + weights["bias"]) / 2)) / 2
    return float(np.mean((chances - outcomes) ** 2))


def main():
    heading("The starting weights of forecast (Brier score: lower is better)")
    if not TRACES.is_dir():
        print("skipped: needs ../shared/data/traces")
        return
    rng = random.Random(1)
    hosts = [*real_hosts(rng), *(synthetic_host(rng) for _ in range(SYNTHETIC_HOSTS))]
    weights = fit(*examples(rng, hosts))
    if "--write" in sys.argv[1:]:
        write_json(WEIGHTS_FILE, weights, indent=None)
    unseen = [
        [scaled(column, percentile=95, top_gbps=1) for column in trace_columns(TRACES, name)[:5]]
        for name in SCORED_TRACES
    ]
    features, outcomes = examples(rng, unseen)
    persists = features[:, 0] > 0
    figure("unseen columns, if the rate is taken to stay", float(np.mean(persists != outcomes)))
    figure("unseen columns, fitted now", brier_score(weights, features, outcomes))
    figure("unseen columns, bundled", brier_score(read_json(WEIGHTS_FILE), features, outcomes))


if __name__ == "__main__":
    main()
