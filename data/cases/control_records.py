"""A unit's controls from its records. One that cannot be run is named, and blocks nothing else."""

import math
import re
from collections.abc import Sequence

from ...models.plant.controls.chain import Chain, signals_of
from ...models.plant.controls.diagram import Unusable
from ...models.plant.controls.table import DIAGRAMS, Control
from ...models.plant.unit import NO_RECORD, PARTS, Controls, Part
from .dyr import DyrRecord, parameter

# The role of any model, by its name. The first match counts.
_ROLES = {
    "stabiliser": r"PSS|STAB|IEEEST|ST2CUT|IEE2ST|PTIST|IVOST|WSCCST|OSTB|BEPSST|PFQRG",
    "compensator": r"COMP|IEEEVC|REMCMP|CCOMP",
    "exciter": r"EX|ES|SEXS|SCRX|IEEE[TX]\d|IEET|IEEX|(AC|DC|ST)\d|URST|BBSEX|REXS|IVOEX|BUDCZT"
    r"|[MT]EXS|CELIN|EMAC",
    "governor": r".*GOV|GAST|IEEEG\d|IEESGO|HYG|WPIDHY|WSIEG|WSHY|H6[BE]|CRCMGV|URGS|TWDM|TURCZT"
    r"|IVOGO|G[2P]WSCC|W2301|CCBT|U?LCFB|LM\d|GEGT|STAG|CCST|HYPID|HYST",
}
_USERS_ROLES = {"2": "compensator", "3": "stabiliser", "4": "exciter", "5": "governor"}
_IN_SERIES: dict[Part, tuple[str, ...]] = {
    "exciter": ("compensator", "stabiliser", "exciter"),
    "governor": ("governor",),
}
_COMPENSATORS = {"IEEEVC": (("rc", 1), ("xc", 1)), "COMP": (("xc", -1),)}  # with each one's sign
_NAMES_A_MACHINE = "id2"


def role_of(model: str) -> str | None:
    return next((role for role, names in _ROLES.items() if re.match(names, model)), None)


def role_in(record: DyrRecord) -> str | None:
    """A user's model may have any name, and states its role by a code."""
    is_users = len(record.fields) > 4 and record.fields[1].text.upper() == "USRMDL"
    return (_USERS_ROLES.get(record.fields[4].text) if is_users else None) or role_of(record.model)


def controls_of(records: Sequence[DyrRecord], base_mva: float | None) -> Controls:
    """From all of a unit's records but its machine's."""
    parts, unusable, others = {}, {}, [record.model for record in records if not role_in(record)]
    stabilisers = [record for record in records if role_in(record) == "stabiliser"]
    lacks_stabiliser = not _can_run(stabilisers)
    if lacks_stabiliser:
        records = [record for record in records if record not in stabilisers]
        others += [record.model for record in stabilisers]
    for part in PARTS:
        own = [r for role in _IN_SERIES[part] for r in records if role_in(r) == role]
        try:
            parts[part] = _in_series(part, own, base_mva)
        except Unusable as reason:
            unusable[part] = str(reason)
    return Controls(parts, unusable, others, lacks_stabiliser)


def _can_run(stabilisers: Sequence[DyrRecord]) -> bool:
    """A stabiliser that is written wrongly can, so that its part names the mistake."""
    if any(record.problem or record.model not in DIAGRAMS for record in stabilisers):
        return False
    try:
        controls = [_control(record, None) for record in stabilisers]
    except Unusable:
        return True
    try:
        return Chain.at_rest(controls, signals_of({"v": 1.0}), 0.0) is not None
    except Unusable:
        return False


def _in_series(part: Part, records: Sequence[DyrRecord], base_mva: float | None) -> list[Control]:
    if problems := [record.problem for record in records if record.problem]:
        raise Unusable(f"its {problems[0]}")
    known = (*DIAGRAMS, *_COMPENSATORS)
    if unknown := [record.model for record in records if record.model not in known]:
        raise Unusable(f"its {unknown[0]} is not a supported model")
    by_role: dict[str | None, DyrRecord] = {}
    for record in records:
        if (first := by_role.setdefault(role := role_in(record), record)) is not record:
            raise Unusable(f"lines {first.line} and {record.line} both give its {role}")
    if part not in by_role:
        raise Unusable(NO_RECORD)
    compensator = by_role.pop("compensator", None)
    *before, last = (_control(record, base_mva) for record in by_role.values())
    if compensator:
        names, signs = zip(*_COMPENSATORS[compensator.model], strict=True)
        values = _values(compensator, names)
        last = last.changed(**{n: sign * values[n] for n, sign in zip(names, signs, strict=True)})
    return [*before, last]


def _control(record: DyrRecord, base_mva: float | None) -> Control:
    values = _values(record, DIAGRAMS[record.model].parameters.split()) | record.extra_values
    if (turbine_base := record.base or values.get("trate", 0)) > 0:
        if not base_mva:
            raise Unusable(
                f"its {record.model} is on a base of {turbine_base:g} MW, and the machine's is"
                " not known; give a RAW case_file=, or base_mva in a channel map"
            )
        values["rating"] = turbine_base / base_mva
    return Control(record.model, values)


def _values(record: DyrRecord, names: Sequence[str]) -> dict[str, float]:
    place, fields = f"its {record.model} on line {record.line}", record.parameters
    if not record.closed:
        raise Unusable(f"{place} is not closed by /")
    if len(fields) != len(names):
        raise Unusable(f"{place} has {len(fields)} parameters, and should have {len(names)}")
    values = {}
    for name, field in zip(names, fields, strict=True):
        values[name] = 0.0 if name == _NAMES_A_MACHINE else parameter(field.text)
        if not math.isfinite(values[name]):
            raise Unusable(f"{place} has {name} = {field.text!r}, where a number belongs")
    return values
