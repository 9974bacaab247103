"""Draws the README's picture: python docs/picture.py MODEL_FOLDER FAULT_RECORDING"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from phasorlens.data import read_recording
from phasorlens.pipeline import load_model

truth = read_recording(sys.argv[2]).query("time <= 3")
table, time = load_model(sys.argv[1]).estimate(truth), truth.time
figure = Figure(figsize=(10, 2.9), layout="constrained")
angle, speed = figure.subplots(1, 2)
angle.plot(time, np.degrees(truth["gen2.v_ang"]), ".", ms=2.5, color="0.55", label="measured θ")
for axes, name, scale, rest in (
    (angle, "gen2.delta", 180 / np.pi, 0),
    (speed, "gen2.omega", 6e4, 1),
):
    mean, band = scale * (table[name] - rest), 1.96 * scale * table[f"{name}_std"]
    axes.fill_between(
        time, mean - band, mean + band, color="C0", alpha=0.25, lw=0, label="95 % band"
    )
    axes.plot(time, mean, color="C0", label="gp_ukf")
    axes.plot(time, scale * (truth[name] - rest), "k--", lw=1, label="truth")
    axes.set(xlabel="time [s]", xlim=(0, 3))
angle.set(ylabel="rotor and terminal angle [deg]")
speed.set(ylabel="speed less nominal [mHz]")
figure.legend(*angle.get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig(Path(__file__).with_name("fault.png"), dpi=90)
