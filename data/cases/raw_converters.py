"""A RAW file's DC lines and FACTS devices, as the powers that they are scheduled to inject."""

import math
from collections.abc import Callable, Iterator

from .builder import CaseBuilder, Generator
from .raw_records import Record


def _two_terminal(case: CaseBuilder, _: int, head: Record, records: Iterator[Record]) -> None:
    """Line-commutated. Each end draws the reactive power of its least firing angle."""
    rectifier, inverter = head.followers(records, 2)
    mode, resistance, demand, scheduled = (
        head.whole(1, 0),
        *(head.number(k, 0.0) for k in (2, 3, 4)),
    )
    if not (mode and demand and scheduled):
        return
    # The voltage in kV is held at a point that lies the compounding resistance from the inverter.
    compounding = head.number(6, 0.0)
    if mode == 2:
        current = abs(demand) / 1e3
    else:  # The demand is in MW, at the rectifier or, if negative, at the inverter.
        beyond = resistance * (demand > 0) - compounding
        root = math.sqrt(max(scheduled**2 + 4 * beyond * abs(demand), 0.0))
        current = 2 * abs(demand) / (scheduled + root)
    for end, sign, ohms in ((rectifier, 1, resistance), (inverter, -1, 0.0)):
        voltage = scheduled + (ohms - compounding) * current
        commutation = 3 / math.pi * end.number(1, 1.0) * end.number(5, 0.0) * current
        ideal = (voltage + commutation) / math.cos(math.radians(end.number(3, 0.0)))
        reactive = current * math.sqrt(max(ideal**2 - voltage**2, 0.0))
        case.bus(end.whole(0)).load += complex(sign * voltage * current, reactive)
        case.estimated.add(end.whole(0))


def _voltage_source(case: CaseBuilder, _: int, head: Record, records: Iterator[Record]) -> None:
    """One end holds the DC voltage, and makes up the other's power and all losses."""
    holder, other = sorted(head.followers(records, 2), key=lambda end: end.whole(1, 0))
    if not head.whole(1, 1) or (holder.whole(1, 0), other.whole(1, 0)) != (1, 2):
        return
    delivered, current = (
        other.number(3, 0.0),
        abs(other.number(3, 0.0)) / (holder.number(3, 0.0) or math.inf),
    )
    losses = head.number(2, 0.0) * current**2 + sum(
        max(end.number(5, 0.0) + 1e3 * current * end.number(6, 0.0), end.number(7, 0.0)) / 1e3
        for end in (holder, other)
    )
    for end, power in ((other, delivered), (holder, -delivered - losses)):
        setting = end.number(4, 1.0)
        if end.whole(2, 1) == 1:
            limits = (end.number(12, -9999.0), end.number(11, 9999.0))
            regulation = (end.whole(13, 0) or None, end.number(14, 100.0))
            case.add_converter(Generator(end.whole(0), power, setting, limits, *regulation))
        else:  # a power factor
            reactive = (
                power
                * math.copysign(math.sqrt(max(1 - setting**2, 0.0)), setting)
                / (abs(setting) or 1)
            )
            case.add_converter(Generator(end.whole(0), complex(power, reactive), 1.0, (0, 0)))
        case.estimated.add(end.whole(0))


def _facts(case: CaseBuilder, _: int, record: Record, __: Iterator[Record]) -> None:
    """A shunt part holds a voltage. A series part delivers its power, or is an impedance."""
    start, end, mode = record.whole(1), record.whole(2, 0), record.whole(3, 1)
    if mode and (most := record.number(7, 9999.0)):
        regulation = (record.whole(19, 0) or None, record.number(14, 100.0))
        case.add_converter(Generator(start, 0j, record.number(6, 1.0), (-most, most), *regulation))
        case.estimated.add(start)
    if end and mode == 1:
        case.bus(start).load += record.number(4, 0.0)
        case.bus(end).load -= record.pair(4)
        case.estimated |= {start, end}
    elif end and mode in (2, 3):
        case.add_branch((start, end), record.pair(16) * (mode == 3), (0, 0), 1, True)
    elif end and mode:
        case.leave_out(f"series FACTS devices in mode {mode}")


CONVERTERS: dict[str, Callable[[CaseBuilder, int, Record, Iterator[Record]], None]] = {
    "two-terminal DC": _two_terminal,
    "VSC DC": _voltage_source,
    "FACTS": _facts,
}
