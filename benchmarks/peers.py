"""The same problems, posed to other libraries. The tests use these too."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd

from phasorlens.data.cases import load_case
from phasorlens.filters.gaussian import Array
from phasorlens.models.grid.meters import Meters
from phasorlens.models.grid.network import Network


def pandapower_grid(name: str, folder: Path) -> tuple[Any, Network]:
    """One of pandapower's grids, as it has it and as we read it."""
    net = getattr(pandapower.networks, name)()
    pandapower.to_json(net, str(folder / f"{name}.json"))
    return net, load_case(folder / f"{name}.json").network


def give_to_pandapower(net: Any, meters: Meters, measurements: Array, sigma: Array) -> None:
    """Voltages, injections and from-end flows as pandapower's measurements.

    It counts injections as loads, with the shunts' draw among them; so its shunts must be off.
    """
    rows = []
    for name, value, std in zip(meters.names, measurements, sigma, strict=True):
        site, quantity = name.split(".")
        scale = 1 if quantity == "v_mag" else net.sn_mva
        if site.startswith("bus"):
            place, sign = ("bus", int(site[3:]), None), 1 if quantity == "v_mag" else -1
        else:
            k, lines, sign = meters.network.branch_index(site)[0], len(net.line), 1
            place = ("line", k, "from") if k < lines else ("trafo", k - lines, "hv")
        rows.append((None, quantity[0], *place, sign * scale * value, scale * std))
    columns = ["name", "measurement_type", "element_type", "element", "side", "value", "std_dev"]
    net.measurement = pd.DataFrame(rows, columns=columns).astype({"element": np.uint32})
