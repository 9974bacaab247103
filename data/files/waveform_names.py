"""What a fault recorder's names say of its channels: the phase, the circuit, or a DC quantity."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .tables import Label
from .units import letter_of

NEUTRAL = "0"

_CODE = (
    r"l[123](?:-?l?[123])?|[abc]-?[abc]|[rst]-?[rst]|r-?y|y-?b|b-?r|[123]-?[123]|[abcrstyuvw123]"
)
_IN_FIELD = re.compile(rf"({_CODE})(?:-?[nge])?")
# As VA, I_L1, Uab or a relay's IAW; as ULA; as Phase A; or as Voltage A
_IN_NAME = [
    re.compile(rf"(?i)(?<![a-z]){before}({_CODE})(?:[-_]?[nge])?{after}")
    for before, after in (
        ("[viu][_ -]?", r"(?=[wxyz]?(?![a-z]))"),
        ("[viu]l(?=[abc])", r"(?![a-z])"),
        ("ph(?:ase)?[_ -]?", r"(?![a-z\d])"),
        (r"(?<!\d)(?!\d|[rsty])", "$"),
    )
]
_NUMBERED = re.compile(r"^\d+[-_.: ]+")
_AS_LATIN = str.maketrans("\u0410\u0412\u0421\u0430\u0432\u0441", "ABCabc")
_CYRILLIC = re.compile(r"(?<![^\W\d_UVI])[\u0410\u0412\u0421\u0430\u0432\u0441]{1,2}(?![^\W\d_])")
_NEUTRAL = re.compile(
    r"(?i)(?<![a-z])(3?[viu][_ -]?(0|[neg]|res)|neutral|residual|ground|earth)(?![a-z])"
)
_FIELD = re.compile(r"(?i)(?<![a-z])([veui][_ ]?f(d|ld)?|fld)(?![a-z])|field|feld|rotor")
_OTHER_DC = re.compile(r"(?i)(?<![a-z])([vui]?(dc|rms)|mag|avr|pss)(?![a-z])|exc|batt")


class Named(NamedTuple):
    """A channel's fields in the configuration."""

    name: str
    phase: str
    circuit: str
    unit: str


def sounds_dc(name: str) -> bool:
    return bool(_FIELD.search(name) or _OTHER_DC.search(name))


def dc_label(channel: Named) -> Label:
    """An exciter has a field of its own, which is not the machine's."""
    is_field = _FIELD.search(channel.name) and not re.search("(?i)exciter", channel.name)
    return Label(channel.unit, letter=letter_of(channel.unit) if is_field else "", part="dc")


def distinct_names(channels: Sequence[Named]) -> list[str]:
    """Channels of one name are told apart by their circuit, their phase, or else their number."""
    names = [channel.name for channel in channels]
    for marks in ([c.circuit for c in channels], [c.phase for c in channels]):
        kinds = Counter(name for name, _ in set(zip(names, marks, strict=True)))
        names = [
            f"{n} {m}".strip() if kinds[n] > 1 else n for n, m in zip(names, marks, strict=True)
        ]
    uses = Counter(names)
    return [n if n and uses[n] == 1 else f"{n} #{k}".strip() for k, n in enumerate(names, 1)]


def ac_labels(channels: Sequence[Named]) -> list[Label]:
    """Each channel's label as an AC one. Its `name` is what the phases of one set share."""
    channels = _plainly(channels)
    found = [_code_and_rest(channel) for channel in channels]
    letters = _phase_letters({code for code, _ in found})
    uses, labels = Counter(channel.name for channel in channels), []
    for channel, (code, rest) in zip(channels, found, strict=True):
        phase = "".join(letters.get(mark, "?") for mark in code.replace("l", ""))
        if "?" in phase or phase in ("aa", "bb", "cc") or not phase:
            phase, rest = "", channel.name
        if channel.phase.lower() in ("n", "g", "e") or _NEUTRAL.search(channel.name):
            phase = phase or NEUTRAL
        words = f"{channel.circuit * (uses[channel.name] > 1)} {rest}"
        letter = letter_of(channel.unit) or _letter_in(channel.name)
        labels.append(Label(channel.unit, name=f"{words} phasor", letter=letter, phase=phase))
    return _by_circuit(channels, labels)


def _plainly(channels: Sequence[Named]) -> list[Named]:
    """With Latin letters for the phases, and without a number that only counts the channels."""
    numbers = [match[0] for channel in channels if (match := _NUMBERED.match(channel.name))]
    only_count = len(set(numbers)) == len(numbers) > 2
    return [
        channel._replace(
            name=_CYRILLIC.sub(
                lambda match: match[0].translate(_AS_LATIN),
                _NUMBERED.sub("", channel.name) if only_count else channel.name,
            ),
            phase=channel.phase.translate(_AS_LATIN),
        )
        for channel in channels
    ]


def _code_and_rest(channel: Named) -> tuple[str, str]:
    """The phase as the file spells it, and the name without it."""
    match = next(filter(None, (pattern.search(channel.name) for pattern in _IN_NAME)), None)
    named = match[1].lower().replace("-", "") if match else ""
    rest = (
        f"{channel.name[: match.start()]} {channel.name[match.end() :]}" if match else channel.name
    )
    field = _IN_FIELD.fullmatch(channel.phase.lower())
    stated = field[1].replace("-", "") if field else ""
    # A field of one letter often stands beside a name such as VAB.
    is_pair = named in ("ab", "bc", "ca", "ba", "cb", "ac") and named[0] == stated
    return named if is_pair else stated or named, rest


def _phase_letters(codes: set[str]) -> dict[str, str]:
    """Other marks name phases only in sets: alone, VT is a terminal's and IR a residual."""
    letters = dict(zip("abc", "abc", strict=True))
    for marks in ("ryb", "rst", "uvw", "123"):
        pairs = {marks[:2], marks[1:], marks[2] + marks[0]}
        numbered = marks == "123" and any(code.startswith("l") for code in codes)
        if set(marks) <= codes or pairs <= codes or numbered:
            letters |= dict(zip(marks, "abc", strict=True))
    return letters


def _letter_in(name: str) -> str:
    match = _IN_NAME[0].search(name)
    return {"v": "v", "u": "v", "i": "i"}[match[0][0].lower()] if match else ""


def _by_circuit(channels: Sequence[Named], labels: list[Label]) -> list[Label]:
    """A circuit that has each phase once is one site, whatever its channels are called."""
    members, has_phases = defaultdict(list), any(label.phase.isalpha() for label in labels)
    for k, (channel, label) in enumerate(zip(channels, labels, strict=True)):
        if label.phase.isalpha() and not sounds_dc(channel.name):
            members[channel.circuit].append(k)
        else:  # Apart, or a draft would prefer it to three phases.
            labels[k] = replace(label, station=channel.name) if has_phases else label
    for circuit, own in members.items():
        if circuit and len({(labels[k].letter, labels[k].phase) for k in own}) == len(own) > 2:
            for k in own:
                labels[k] = replace(labels[k], station=circuit, name="phasor")
    return labels
