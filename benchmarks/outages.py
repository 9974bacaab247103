"""Every single-line outage that leaves a grid whole, estimated with no status given."""

import sys

import numpy as np
import pandas as pd

from phasorlens.data.cases import load_case
from phasorlens.filters.bad_data import Screening
from phasorlens.models import InputError
from phasorlens.models.grid.meters import Meters, all_meters, to_state
from phasorlens.models.grid.power_flow import power_flow
from phasorlens.models.network.topology import TopologyEstimator

SIGMA = 0.004


def outages(case, frames, clean_frames, seed=0):
    """A row a frame. Each is estimated on its own, so that none gains from the one before."""
    network, rng = load_case(case).network, np.random.default_rng(seed)
    meters, closed = Meters.named(network, all_meters(network)), network.branches.closed
    estimator = TopologyEstimator(meters, np.full(len(meters.names), SIGMA), Screening(), 3)
    before, rows = meters.read(to_state(power_flow(network)))[0], []
    for branch in (-1, *range(len(closed))):
        after = network.switched(np.arange(len(closed)) != branch)
        try:
            truth = to_state(power_flow(after))
        except InputError:  # The grid is in two.
            continue
        exact = Meters.named(after, meters.names).read(truth)[0]
        carried = np.linalg.norm(before[meters.branch == branch]) / SIGMA if branch >= 0 else np.nan
        for _ in range(frames if branch >= 0 else clean_frames):
            frame = exact + SIGMA * rng.standard_normal(len(exact))
            ((_, estimate),) = estimator.follow(frame[None], closed[None])
            error = np.nanmax(np.abs(estimate.state - truth) / (estimate.std + 1e-9))
            rows.append((branch, carried, estimate.status == "ok", error, estimate.suspects))
    return pd.DataFrame(rows, columns=["branch", "carried", "ok", "error", "suspects"])


def summary(table):
    clean, out = table[table.branch < 0], table[table.branch >= 0]
    named = out.apply(lambda row: row.suspects == [row.branch], axis=1)
    return {
        "outages": out.branch.nunique(),
        "frames": len(out),
        "ok": out.ok.mean(),
        "worst ok error [σ]": table.error[table.ok].max(),
        "named, of those above 10 σ": named[out.carried > 10].mean(),
        "alarms in clean frames": clean.suspects.map(bool).mean(),
        "clean frames not ok": 1 - clean.ok.mean(),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    results = {case: summary(outages(case, count, 200 * count)) for case in ("ieee14", "ieee118")}
    print(pd.DataFrame(results).to_string())
