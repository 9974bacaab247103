"""Draws the README's picture from experiment=field: python docs/picture.py OUT/machines.csv"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

ROWS = {
    "gp_ukf_sheet": "The wrong sheet",
    "gp_ukf_calibrated": "Calibrated from PMUs alone",
    "ukf_shaft": "With a shaft sensor: physics UKF",
    "linear_shaft": "With a shaft sensor: linear correction",
    "gp_ukf_shaft": "With a shaft sensor: gp_ukf",
}
UNITS = {"gen1": "steam", "gen2": "gas", "gen3": "hydro"}

table, figure = pd.read_csv(sys.argv[1]), Figure(figsize=(9, 3.3), layout="constrained")
axes = figure.subplots()
for k, (site, label) in enumerate(UNITS.items()):
    errors = table[table.site == site].pivot(index="estimator", columns="seed")["angle_rmse_deg"]
    heights = np.arange(len(ROWS)) + 0.18 * (k - 1)
    lines = axes.plot(errors.loc[list(ROWS)], heights, "o-", color=f"C{k}", lw=0.4, ms=5)
    lines[0].set_label(label)
axes.set(xscale="log", xlabel="RMS error of the rotor angle [deg]; a line for each machine")
axes.set_yticks(range(len(ROWS)), ROWS.values())
axes.set_xticks(ticks := [0.03, 0.1, 0.3, 1, 3, 10], map(str, ticks))
axes.invert_yaxis()
axes.grid(axis="x", alpha=0.25)
axes.legend(frameon=False, loc="lower right")
figure.savefig(Path(__file__).with_name("field.png"), dpi=90)
