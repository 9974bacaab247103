"""What a foreign heading means: which quantity, of which phase, at which site."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from ...files.tables import Label
from ...files.units import known_unit, without_unit

_WORDS = {
    word: kind
    for kind, words in {
        "v": "v u e vol volt volts voltage voltages kv vt ut et eterm etrm vterm spannung",
        "i": "i amp amps ampere amperes current currents cur curr ka it strom",
        "mag": "mag magn magnitude abs rms amplitude",
        "ang": "ang angl angle angles phi theta arg deg degrees rad winkel",
        "re": "re real",
        "im": "im imag imaginary",
        "p": "p p1 pe pg pgen pelec psum mw kw watts active powr",
        "q": "q q1 qe qg qgen qelec qsum mvar kvar var vars reactive",
        "power": "power",
        "phase": "phase ph",
        "f": "f freq frequency hz",
        "status": "status stat quality flag flags",
        "1": "pos positive",
        "2": "neg negative",
        "0": "zero",
        "filler": "seq sequence terminal phasor pu in value total 3ph ll ln",
        "other": "rotor field excitation exciter mechanical mech turbine factor pf ref reference"
        " setpoint apparent internal efd ifd dfdt dfreq rocof speed delta torque std true",
    }.items()
    for word in words.split()
}
_PHASES = dict(zip("abcrst120+", "abcabc1201", strict=True)) | {"p": "1", "pos": "1", "ps": "1"}
_PHASES |= {
    "l1": "a",
    "l2": "b",
    "l3": "c",
}
_PAIRS = {pair: pair for pair in ("ab", "bc", "ca")} | {"l12": "ab", "l23": "bc", "l31": "ca"}
_PAIRS |= {"l1l2": "ab", "l2l3": "bc", "l3l1": "ca"}
_PHASES |= _PAIRS
_UVW = re.compile(r"(?i)(?<![a-z])([uvi])[_ -]?([uvw])(?![a-z])")  # as U_V, or Iw
_PARTS = {"m": "mag", "mag": "mag", "a": "ang", "ang": "ang", "r": "re", "re": "re", "i": "im"}
_PARTS |= {"im": "im"}
# As V1, IAM, VPHA of openPDC, V1LPM of a relay's terminal L, or phiu1 of PowerFactory
_PHASOR = re.compile(
    r"(?P<phi>phi)?(?P<letter>[vui])"
    rf"(?:ph|(?P<phase>pos|ps|{'|'.join(_PAIRS)}|l[123]|[abcst120+p])n?)?"
    r"(?:(?P<input>[lwxyzstu]?)pm|(?P<part>mag|ang|re|im|[mari]))?"
)
_GLUED = re.compile(r"(?i)(voltage|volts?|current|amps?|active|real)(?=mag|ang|real|imag|power)")
_PSSE = re.compile(r"(VOLT|ANGL|ETRM|POWR|VARS|[A-Z]{3,4})\s+(\d+)\s*\[[^\]]*\]\s*(\w*)")
_PSSE_QUANTITIES = {"VOLT": ("v_mag", "pu"), "ETRM": ("v_mag", "pu"), "ANGL": ("v_ang", "deg")}
_PSSE_QUANTITIES |= {"POWR": ("p", "pu_system"), "VARS": ("q", "pu_system")}
# openPDC's point tags: a device, a phasor's magnitude or angle, its number, a vendor, and its kind
_POINT_TAG = re.compile(r"(.+)-P([MA])(\d+):[A-Z]{0,3}?([VI])H?")
_BY_UNIT = {"V": "v", "kV": "v", "A": "i", "kA": "i", "deg": "ang", "rad": "ang", "Hz": "f"}
_BY_UNIT |= {"V_ln": "v", "V_ll": "v", "kV_ln": "v", "kV_ll": "v"}
_BY_UNIT |= dict.fromkeys(("W", "kW", "MW"), "p") | dict.fromkeys(("var", "kvar", "Mvar"), "q")
_BY_UNIT |= dict.fromkeys(("MVA", "Hz/s", "rpm", "rad/s"), "other")


@dataclass(frozen=True)
class Meaning:
    """`quantity` is a channel map's, or `f` or `status`. `site` is what else the heading says."""

    quantity: str
    site: tuple[str, ...]
    unit: str = ""
    phase: str = ""
    between: str = ""  # _ln or _ll, if the file says which a voltage is


def words_of(text: str) -> list[str]:
    text = re.sub(r"(?<![^\s/])[a-z]:", "", text)  # PowerFactory's kind of variable
    text = re.sub(r"(?i)\bp\.u\.?|\bl-([ln])\b", lambda m: f"l{m[1]}" if m[1] else "pu", text)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z0-9])(?=[A-Z][a-z]{2})", " ", text)
    spaced = _GLUED.sub(r"\1 ", spaced)
    return re.findall(r"[^\W_]+(?:[.#]\d+)?\+?", spaced)


def meaning_of(heading: str, label: Label, vocabulary: Collection[str]) -> Meaning | None:
    """`vocabulary` has the words of every heading: VA is an angle beside VM, a phase beside VB."""
    if label.part == "dc":
        return None
    if psse := _PSSE.fullmatch(heading.strip()):
        kind, bus, machine = psse.groups()
        if kind not in _PSSE_QUANTITIES or (kind == "ANGL" and machine):  # a rotor's angle
            return None
        owner = (f"gen{bus}", *[machine] * (machine not in ("", "1")))
        return Meaning(_PSSE_QUANTITIES[kind][0], owner, _PSSE_QUANTITIES[kind][1])
    name, unit = without_unit(heading)
    if unit and not known_unit(unit):
        name, unit = heading, ""
    unit = known_unit(label.unit or unit) or ""
    if tag := _POINT_TAG.fullmatch(name):
        quantity = f"{tag[4].lower()}_{_PARTS[tag[2].lower()]}"
        return Meaning(quantity, (tag[1], f"PM{tag[3]}"), unit, between="_ln")
    words = words_of(label.name or _as_abc(name, vocabulary))
    said, site = _sorted_words(words, vocabulary)
    stated = (known_unit(word) for word in words if len(word) > 1 and word.lower() in _WORDS)
    unit = unit or next((each for each in stated if each and each != "var"), "")
    # Volts and Amps also name quantities that are in other units.
    unit = "" if not (label.unit or without_unit(heading)[1]) and unit == "V" else unit
    kinds = set(said) | {_BY_UNIT.get(unit, "")}
    phase = label.phase or next((kind[6:] for kind in said if kind.startswith("phase ")), "")
    between = next(
        (f"_{w.lower()}" for w in words if w.lower() in ("ll", "ln") and w not in site), ""
    )
    between = "_ll" if len(phase) == 2 else "_ln" if phase.isalpha() else between
    meaning = Meaning("", (*[label.station] * bool(label.station), *site), unit, phase, between)
    if not (quantity := _quantity(kinds, label, unit)):
        return None
    if label.letter and label.part:  # The standards' phasors are from line to neutral.
        meaning = replace(meaning, between=between or "_ln")
    is_angle = quantity.endswith("_ang")
    wrong_unit = (_BY_UNIT.get(unit) == "ang") != is_angle
    return replace(meaning, quantity=quantity, unit="" if wrong_unit else unit)


def _as_abc(name: str, vocabulary: Collection[str]) -> str:
    """U, V and W name phases only as a set."""
    if not any({f"{x}u", f"{x}v", f"{x}w"} <= set(vocabulary) for x in ("", "u", "v", "i")):
        return name
    return _UVW.sub(lambda match: match[1] + "abc"["uvw".index(match[2].lower())], name, count=1)


def phase_in(heading: str, others: Collection[str]) -> str:
    """The phase that a heading names among `others`, such as b, or the two, such as ab."""
    vocabulary = {word.lower() for each in others for word in words_of(each)}
    meaning = meaning_of(heading, Label(), vocabulary)
    return meaning.phase if meaning and meaning.phase.isalpha() else ""


def _sorted_words(words: list[str], vocabulary: Collection[str]) -> tuple[list[str], list[str]]:
    """The kinds of the words that tell of a quantity, and the other words."""
    lowered = [word.lower() for word in words]
    plainly = {_WORDS.get(word) for word in lowered if word not in ("im", "imag", "e", "u")}
    said: list[str] = []
    site: list[str] = []
    for k, (word, low) in enumerate(zip(words, lowered, strict=True)):
        before, last = _WORDS.get(lowered[k - 1]) if k else None, k == len(words) - 1
        after_phasor = bool({"v", "i"} & set(said))
        phasor = _PHASOR.fullmatch(low)
        if low in ("im", "imag") and not plainly & {"v", "i"} and not after_phasor:
            said += ["i", "mag"]
        elif low in _PHASES and low != "p" and before == "phase":
            said[-1] = f"phase {_PHASES[low]}"
        elif low in _PAIRS and before in ("v", "mag", "ang") and "v" in said:
            said.append(f"phase {_PAIRS[low]}")
        elif low == "a" and last and not {"b", "c"} & set(vocabulary):  # as PSS/E ends an angle
            said.append("ang")
        elif low in ("a", "b", "c") and {"a", "b", "c"} <= set(vocabulary) and after_phasor:
            said.append(f"phase {low}")
        elif low in ("m", "pm", "pa") and last and after_phasor:
            said.append("ang" if low == "pa" else "mag")
        elif (low == "ln" and not last and lowered[k + 1].isdigit()) or (
            low in ("e", "u") and plainly & {"v", "i", "p", "q", "power"}
        ):  # a line's number
            site.append(word)
        elif kind := _WORDS.get(low):
            said.append(f"phase {kind}" if kind.isdigit() else kind)
        elif phasor and not (low[0] == "u" and plainly & {"v", "i", "p", "q"}):
            said += _phasor_kinds(phasor, plainly, vocabulary)
            site += list((phasor["input"] or "").upper().strip("LW"))  # a relay's further inputs
        else:
            site.append(word)
    return said, site


def _phasor_kinds(
    match: re.Match[str], plainly: Collection[str | None], vocabulary: Collection[str]
) -> list[str]:
    letter, phase, part = match["letter"], match["phase"], match["part"]
    has_part = any(kind in plainly for kind in ("mag", "ang", "re", "im"))
    if phase == "a" and not part and not has_part and f"{letter}m" in vocabulary:
        phase, part = None, "a"
    kinds = ["i" if letter == "i" else "v", *[f"phase {_PHASES.get(phase or '')}"] * bool(phase)]
    return [*kinds, *["ang"] * bool(match["phi"]), *[_PARTS.get(part or "", "")] * bool(part)]


def _quantity(kinds: set[str], label: Label, unit: str) -> str:
    if label.letter and label.part:
        return f"{label.letter}_{label.part}"
    if "status" in kinds or "other" in kinds:
        return "status" if "other" not in kinds else ""
    letters = [x for x in "vi" if x in kinds]
    if label.letter or (len(letters) > 1 and _BY_UNIT.get(unit) in letters):
        letters = [label.letter or _BY_UNIT[unit]]
    is_angle = "ang" in kinds or ("phase" in kinds and _BY_UNIT.get(unit) not in ("v", "i"))
    if not letters and not is_angle:
        per_phase = any(kind[:6] == "phase " and kind[6:].isalpha() for kind in kinds)
        power = "q" if kinds & {"q", "im"} else "p" if kinds & {"p", "power"} else ""
        if per_phase:
            return ""
        return power if kinds & {"p", "q", "power"} else "f" if "f" in kinds else ""
    if len(letters) > 1 or "power" in kinds or kinds & {"p", "q"}:
        return ""
    part = next(
        (part for part in ("re", "im", "mag") if part in kinds), "ang" if is_angle else "mag"
    )
    part = label.part or ("ang" if "ang" in kinds else part)
    return f"{letters[0] if letters else '?'}_{part}"
