"""PMUs at buses. Each gives its bus's voltage and the currents into the branches there."""

from collections.abc import Sequence

import numpy as np

from ...filters.gaussian import Array
from ...models.grid.network import Network


def pmu_columns(network: Network, buses: Sequence[int], phasors: Array) -> dict[str, Array]:
    """The PMUs' channels, and every bus's true voltage.

    `phasors` (frames, ...) holds the bus voltages, then the currents into each branch's two ends.
    """
    size, angle = np.abs(phasors).T, np.unwrap(np.angle(phasors), axis=0).T
    sources = {f"bus{bus}.v": network.bus_index(bus) for bus in buses}
    for branch, name in enumerate(network.branch_names):
        pair, mark, circuit = name.partition("#")
        ends = pair.split("-")
        for side in (0, 1):
            if int(ends[side]) in buses:
                site = f"line{ends[side]}-{ends[1 - side]}{mark}{circuit}"
                sources[f"{site}.i"] = len(network.numbers) + 2 * branch + side
    columns: dict[str, Array] = {}
    for phasor, k in sources.items():
        columns |= {f"{phasor}_mag": size[k], f"{phasor}_ang": angle[k]}
    for k, number in enumerate(network.numbers):
        columns |= {f"bus{number}.v_mag_true": size[k], f"bus{number}.v_ang_true": angle[k]}
    return columns
