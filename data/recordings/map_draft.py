"""A first guess at the channel map of a foreign table, from its headings and its values."""

import json
import re
from collections import defaultdict

import numpy as np

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files.tables import Table
from .channels import parse_header, without_unit

_NOMINAL_KV = np.array(
    [6.6, 11, 13.8, 15, 18, 20, 22, 24, 33, 69, 110, 132, 138, 161, 220, 230, 345, 400, 500, 765]
)
_WORDS = {
    "v": {"v", "u", "volt", "volts", "voltage", "kv"},
    "i": {"i", "amp", "amps", "amperes", "current", "ka"},
    "angle": {"ang", "angle", "phase", "deg", "rad", "°"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "p": {"p", "mw", "kw", "active"},
    "q": {"q", "mvar", "kvar", "reactive"},
    "status": {"status", "stat", "quality", "flags"},
}


def draft_map(table: Table) -> str:
    """YAML for the columns that do not name themselves. Each station in them becomes a site."""
    stations: dict[str, dict[str, tuple[str, str, Array]]] = defaultdict(dict)
    for position, heading in enumerate(table.cells.columns):
        try:
            values = table.numbers(position)
        except InputError:
            values = np.array([])
        unit = table.units.get(heading) or without_unit(heading)[1]
        header = parse_header(heading)
        if header and (header.name == "time" or unit.casefold() in ("", *header.units)):
            continue
        if quantity := _quantity(heading, unit, values):
            station = re.split(r"[.:](?=\D)", without_unit(heading)[0])
            found = stations[station[0] if len(station) > 1 else ""]
            found.setdefault(quantity, (heading, unit, values[~np.isnan(values)]))
    sites = {name: found for name, found in stations.items() if set(found) != {"status"}}
    if not sites:
        return ""
    lines = [
        "# Each line is a guess. Check it, name the sites as the model does, and give the bases."
    ]
    if not any((h := parse_header(text)) and h.name == "time" for text in table.cells.columns):
        lines.append(f"time: {{column: {_quoted(table.cells.columns[0])}}}")
    lines.append("sites:")
    for name, found in sites.items():
        lines += _site(name or "gen1", found)
    return "\n".join(lines) + "\n"


def _quantity(heading: str, unit: str, values: Array) -> str | None:
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[.:](?=\D)", without_unit(heading)[0])[-1]
    )
    words = re.findall(r"[^\W\d_]+|°", f"{spaced} {unit}".lower())
    has = {kind for kind, known in _WORDS.items() if known & set(words)}
    if "status" in has or np.isnan(values).all():
        return "status" if "status" in has else None
    is_current = "i" in has or unit.lower() == "a" or re.match(r"I[A-C1+]\b|I[A-C1+]_", spaced)
    letter = "i" if is_current else "v"
    if "angle" in has or (words[-1:] == ["a"] and not unit):  # PSS/E ends an angle's name in A.
        return f"{letter}_ang"
    if power := has & {"p", "q"}:
        return power.pop()
    return (
        f"{letter}_{next(iter(has & {'re', 'im'}), 'mag')}"
        if has & {"v", "i"} or is_current
        else None
    )


def _site(name: str, found: dict[str, tuple[str, str, Array]]) -> list[str]:
    status = found.pop("status", None)
    size = {q: float(np.median(np.abs(values))) for q, (_, _, values) in found.items()}
    volts, amperes = (
        float(np.linalg.norm([size.get(f"{x}_{p}", 0) for p in ("mag", "re", "im")])) for x in "vi"
    )
    in_volts = volts > 1e3 or any(unit == "V" for _, unit, _ in found.values())
    kilovolts = volts / (1e3 if in_volts else 1)
    off_nominal = np.abs(np.log(np.outer([3**0.5, 1], max(kilovolts, 1e-9) / 1.03 / _NOMINAL_KV)))
    between, level = np.unravel_index(off_nominal.argmin(), off_nominal.shape)
    watts = max(size.get("p", 0), size.get("q", 0))
    guesses = {
        "v": "pu" if volts < 2 else ("V" if in_volts else "kV") + ("_ll" if between else "_ln"),
        "i": "pu" if amperes < 5 else "A",
        "p": "pu" if watts < 5 else "MW",
        "q": "pu" if watts < 5 else "Mvar",
    }
    lines = [f"  {_quoted(name)}:", "    base_mva: null  # the machine's rating"]
    if volts >= 2:
        lines.append(f"    base_kv: {_NOMINAL_KV[level]:g}  # line to line")
    if status:
        lines.append(f"    status: {{column: {_quoted(status[0])}, good: [0]}}")
    lines.append("    channels:")
    for quantity, (heading, unit, values) in found.items():
        guess = (
            ("deg" if np.abs(values).max() > 2 * np.pi else "rad")
            if "ang" in quantity
            else guesses[quantity[0]]
        )
        unit = (
            unit + ("_ll" if between else "_ln") if unit.lower() in ("v", "kv") else unit or guess
        )
        lines.append(f"      {quantity}: {{column: {_quoted(heading)}, unit: {_quoted(unit)}}}")
    return lines


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z]\w{2,}", text) else json.dumps(text, ensure_ascii=False)
