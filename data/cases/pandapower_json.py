"""pandapower networks, converted by pandapower itself (the `pandapower` extra)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.grid.case import Grid
from ..files.text import read_text
from .builder import Bus, CaseBuilder, Generator

_UNMODELLED = (
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "line_dc",
    "asymmetric_load",
    "asymmetric_sgen",
)
_INJECTING = ("load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward")


def read_pandapower(path: Path) -> Grid:
    """Buses are numbered by their index. Those that pandapower adds follow the highest."""
    try:
        import pandapower
        from pandapower.auxiliary import _add_dcline_gens
        from pandapower.converter.pypower import to_ppc
        from pandapower.pd2ppc import _pd2ppc
        from pandapower.pypower import idx_brch as column
    except ImportError:
        raise InputError(
            f"{path} needs pandapower; install the extra with pip install '.[pandapower]'"
        ) from None
    text = read_text(path)
    try:
        net = pandapower.from_json_string(text, convert=True)
        to_ppc(net, init="flat", mode="pf")  # This sets the options, but drops open branches.
        limited = net.get("user_pf_options", {}).get("enforce_q_lims", True)
        net._options["enforce_q_lims"] = limited
        _add_dcline_gens(net)
        tables = _pd2ppc(net)[0]
    except Exception as error:  # pandapower raises every kind for a file that is not its own
        reason = str(error).partition("\n")[0][:100]
        raise InputError(
            f"{path}: pandapower cannot read it ({reason}); save it with to_json"
        ) from None
    case = CaseBuilder(path, float(net.sn_mva), float(net.f_hz))
    for name in _UNMODELLED:
        if len(net.get(name, ())):
            case.leave_out(f"{name} elements")
    rows, numbers = net._pd2ppc_lookups["bus"][net.bus.index], np.full(len(tables["bus"]), -1)
    numbers[rows[::-1]] = net.bus.index[::-1]
    added = (numbers < 0) & np.isin(np.arange(len(numbers)), tables["branch"][:, :2].real)
    numbers[added] = net.bus.index.max() + 1 + np.arange(added.sum())
    own = dict(zip(net.bus.index.tolist(), numbers[rows].tolist(), strict=True))
    merged = {number: kept for number, kept in own.items() if number != kept}
    for number, kept in merged.items():
        case.note(f"bus {number} is switched to bus {kept} and goes by that number")
    for kind, sides in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        first, last = net._pd2ppc_lookups["branch"].get(kind, (0, 0))
        ends = numbers[tables["branch"][first:last, :2].real.astype(int)]
        named = numbers[net._pd2ppc_lookups["bus"][net[kind][sides].to_numpy(int)]]
        moved = ends != named
        case.stands_for |= zip(ends[moved].tolist(), named[moved].tolist(), strict=True)
    for number, row in zip(numbers.tolist(), tables["bus"].real.tolist(), strict=True):
        _, kind, pd, qd, gs, bs, _, _, va, kv, *_ = row
        if number >= 0:
            case.add_bus(number, Bus(int(kind), 0.0, va, kv, complex(pd, qd), complex(gs, -bs)))
    for load in net.load[net.load.in_service].itertuples():
        bus = case.bus(own[load.bus])
        bus.current_load += _part(load, "i")
        bus.admittance_load += _part(load, "z")
    for place, pg, qg, most, least, vg, _, status, *_ in tables["gen"].real.tolist():
        if status > 0:
            limits = (least, most) if limited else (-np.inf, np.inf)
            case.add_generator(Generator(int(numbers[int(place)]), complex(pg, qg), vg, limits))
    for row in tables["branch"].real:
        start, end = numbers[row[:2].astype(int)].tolist()
        if row[column.BR_R_ASYM] or row[column.BR_X_ASYM]:
            raise InputError(
                f"{path}: branch {start}-{end} differs by direction; make it symmetric"
            )
        shunt = complex(row[column.BR_G], row[column.BR_B]) / 2
        other = shunt + complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) / 2
        tap = (row[column.TAP] or 1.0) * np.exp(1j * np.radians(row[column.SHIFT]))
        impedance = complex(row[column.BR_R], row[column.BR_X])
        case.add_branch((start, end), impedance, (shunt, other), tap, row[column.BR_STATUS] > 0)
    grid = case.grid()
    injecting = {bus for name in _INJECTING for bus in net[name].bus[net[name].in_service]}
    passive = frozenset({*merged, *merged.values()} - injecting)
    return replace(grid, network=replace(grid.network, merged=merged, passive=passive))


def _part(load: Any, kind: str) -> complex:
    """What a load draws at 1 pu by its constant current, i, or its constant impedance, z."""
    both = getattr(load, f"const_{kind}_percent", 0.0)
    p, q = (getattr(load, f"const_{kind}_{power}_percent", both) / 100 for power in "pq")
    return load.scaling * complex(p * load.p_mw, q * load.q_mvar)
