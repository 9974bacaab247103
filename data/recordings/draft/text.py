"""A draft as YAML. What the file does not settle is null, which no map may keep."""

import json
import re
from collections import Counter
from collections.abc import Sequence

import yaml

from ...files.tables import Table
from ...synchrophasor.configuration import unique
from ..channel_map import ChannelMap
from ..channels import parse_header, split
from ..quality import usual_good
from ..wide import Wide, is_channel
from .sites import DraftSite, names_itself, sites_in
from .unit_evidence import nominal_kv, settled_units, voltage_size

_ORDER = ("v_mag", "v_ang", "v_re", "v_im", "i_mag", "i_ang", "i_re", "i_im", "p", "q")
_CHOICES = {
    "v": "V_ln, V_ll, kV_ln, kV_ll or pu",
    "i": "A, kA, pu or pu_system",
    "ang": "deg or rad",
}
_CHOICES |= {"p": "W, kW, MW, pu or pu_system", "q": "var, kvar, Mvar, pu or pu_system"}


def draft_map(wide: Wide, given: ChannelMap) -> str:
    """YAML for the columns that do not name themselves, with what is `given` of the shape."""
    sites, table = sites_in(wide.table), wide.table
    shape = given.model_dump(exclude_defaults=True)
    header = parse_header(wide.clock.column)
    if not (given.time or header or wide.clock.fraction or wide.clock.column.lower() == "date"):
        shape["time"] = {"column": wide.clock.column}
    elif not sites:
        return ""
    lines = ["# Check each line, fill in each null, and name the sites as the model does."]
    lines += (
        yaml.safe_dump(shape, default_flow_style=None, allow_unicode=True).splitlines()
        if shape
        else []
    )
    lines += ["sites:"] * bool(sites)
    used = {given.quality.column} if given.quality else set()
    for site, name in zip(sites, _names(sites, table), strict=True):
        own, columns = _site(site, wide)
        lines += [f"  {_quoted(name)}:", *(f"    {line}" for line in own)]
        used |= columns
    if unused := [h for h in table.headings if h not in used and not names_itself(h)]:
        lines += ["# These columns are left out:", *(f"#   {_quoted(h)}" for h in unused)]
    return "\n".join(lines) + "\n"


def _names(sites: Sequence[DraftSite], table: Table) -> list[str]:
    """A station's only site has its name, and a nameless one that of the other columns."""
    headers = [parse_header(heading) for heading in table.headings if is_channel(heading)]
    named = {split(header.name)[0] for header in headers if header}
    nameless = named.pop() if len(named) == 1 and len(sites) == 1 else "gen1"
    stations = {label.station for label in table.labels.values()}
    firsts, uses = Counter(site.name[:1] for site in sites), dict[str, int]()
    names = [
        site.name[:1] if firsts[site.name[:1]] == 1 and set(site.name[:1]) & stations else site.name
        for site in sites
    ]
    # Two rows of a header may both give the name.
    halves = [n[: len(n) // 2] if n[: len(n) // 2] * 2 == n else n for n in names]
    return [unique(" ".join(words) or nameless, uses) for words in halves]


def _site(site: DraftSite, wide: Wide) -> tuple[list[str], set[str]]:
    """Its lines, and the columns that they use."""
    signals = site.signals
    units, remarks = settled_units(signals, wide.time)
    quantities = [quantity for quantity in _ORDER if quantity in signals]
    if all(units.get(power) for power in "pq") and not remarks:  # One flow is enough.
        quantities = [quantity for quantity in quantities if quantity[0] != "i"]
    elif remarks:
        units |= {"p": None, "q": None}
    lines = [f"# {remark}" for remark in (*site.remarks, *remarks)]
    if any(units[q] not in ("pu", "%") for q in quantities if q[0] != "v" and q != "i_ang"):
        lines.append("base_mva: null  # the machine's rating")
    if "pu_system" in units.values():
        lines.append("system_mva: null  # the simulated case's base")
    if any(units[q] not in ("pu", "%") for q in quantities if q[0] in "vi" and q[2:] != "ang"):
        level = nominal_kv(voltage_size(signals), units.get("v_mag") or units.get("v_re"))
        lines.append("base_kv: null  # line to line" + (f"; perhaps {level:g}" if level else ""))
    if (voltage := signals.get("v_ang") or signals.get("v_re")) and voltage.pair:
        lines += [f"between_phases: {voltage.pair}", f"rotation: {voltage.rotation}"]
    field = [q for q in ("vf", "ifd") if q in signals and signals[q].meaning.unit]
    if "vf" in field:
        lines.append("# A model that reads vf also needs base_vf, the field's volts at 1 pu.")
    if status := signals.get("status"):
        column = status.columns[0]
        good = usual_good(column, wide.table.cells.iloc[:, wide.table.headings.index(column)])
        listed = (
            f"[{', '.join(c if c.isdigit() else _quoted(c) for c in good)}]" if good else "null"
        )
        lines.append(f"status: {{column: {_quoted(column)}, good: {listed}}}")
    lines.append("channels:")
    quantities += field
    for quantity in quantities:
        signal, unit = signals[quantity], units[quantity]
        column = ", ".join(map(_quoted, signal.columns))
        column = "null" if signal.rivals else f"[{column}]" if len(signal.columns) > 1 else column
        hints = [" or ".join(map(_quoted, signal.rivals[:9]))] * bool(signal.rivals)
        hints += [_CHOICES["ang" if quantity[2:] == "ang" else quantity[0]]] * (not unit)
        line = f"  {quantity}: {{column: {column}, unit: {_quoted(unit) if unit else 'null'}}}"
        lines.append(f"{line}  # {'; '.join(hints)}" if hints else line)
    if "f" in signals and "v_mag" in signals and "v_ang" not in signals:
        quantities.append("f")
        lines.append(f"  frequency: {{column: {_quoted(signals['f'].columns[0])}, unit: Hz}}")
    used = [signals[q] for q in quantities if not signals[q].rivals] + ([status] if status else [])
    return lines, {column for signal in used for column in signal.columns}


def _quoted(text: str) -> str:
    if re.fullmatch(r"[A-Za-z]\w*", text) and yaml.safe_load(text) == text:
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())
