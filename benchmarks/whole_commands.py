"""Whole processes, from the first import to the last file."""

from pathlib import Path

import numpy as np
import pandas as pd
from measure import phasorlens, report

from phasorlens.data import Noise, read_recording
from phasorlens.data.output import write_table
from phasorlens.data.sensors import sense


def default_run() -> None:
    seconds, peak = phasorlens("run", "cache=null", "out=default")
    table = pd.read_csv("default/metrics.csv").query("estimator == 'gp_ukf'")
    report("default run", seconds=seconds, peak_mb=peak, worst_angle_deg=table.angle_rmse_deg.max())


def estimate() -> None:
    words = ("estimate", "model_uri=default/model", "out=estimates.csv")
    phasorlens("simulate", "scenario=topology", "out=20s.csv")
    report(
        "estimate, 20 s",
        seconds=np.median([phasorlens(*words, "recording=20s.csv")[0] for _ in range(3)]),
    )
    phasorlens(
        "simulate", "scenario=topology", "scenario.duration=0.5", "noise=none", "out=rest.csv"
    )
    rest, costs = read_recording("rest.csv").iloc[0], []
    for frames in (6 * 3600, 60 * 3600):
        table = pd.DataFrame(rest.to_dict(), range(frames)).assign(time=np.arange(frames) / 60)
        write_table(sense(table, Noise(), 0, "long"), Path("long.csv"))
        costs.append(phasorlens(*words, "recording=long.csv"))
    table = pd.read_csv("estimates.csv", usecols=["gen1.delta", "gen1.delta_std"])
    error = np.degrees((table["gen1.delta"] - rest["gen1.delta"]).std())
    (short, _), (long, peak) = costs
    report(
        "estimate, an hour",
        seconds=long,
        over_six_minutes=long / short,
        peak_mb=peak,
        angle_deg=error,
    )
