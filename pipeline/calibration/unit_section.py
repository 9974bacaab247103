"""One unit's part of the report: its records, its verdicts, its parameters and its events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ...data.cases.control_records import role_in
from ...data.cases.data_sheets import SheetFile
from ...models.calibration.decisions.sensitivities import sensitivities
from ...models.calibration.evidence.playback import Playback
from ...models.calibration.evidence.unit import Unit
from ...models.plant.controls.parameters import Parameter
from ...models.plant.described import DESCRIBED
from ...models.plant.unit import PARTS
from ..reporting.report import Caption, Plot, Section
from .event_plot import event_plot
from .evidence import Machine
from .validation import Checked

_BY_RECORDING = Caption("Each recording alone", "validation.csv has the reasons.")
_VERDICTS = Caption("Verdicts on the records as given")
_NEXT = Caption(
    "What to record next",
    "For each part that is too quiet, and each main parameter that is not determined: the least"
    " disturbing test that would settle it, as simulated from these records with this noise.",
)
_PARAMETERS = Caption(
    "Parameters",
    "A sensitivity is the RMS change of the played p or q, as a share of its swing, when the"
    " parameter grows by a tenth. It is taken on the three largest events. A parameter with none"
    " was not tested by these events, whatever the verdict.",
)


@dataclass(frozen=True)
class Record:
    part: str
    model: str
    line: int


@dataclass(frozen=True)
class UnitPage:
    """`after` has the playbacks of any calibrated records, in the same events."""

    site: str
    records: Sequence[Record]
    base_mva: float | None
    frequency: float
    unit: Unit
    checked: Checked
    by_recording: pd.DataFrame | None = None  # its rows of `validation.csv`
    after: Sequence[Playback] = ()
    estimates: pd.DataFrame | None = None  # its rows of `parameters.csv`
    plots: Sequence[Plot] = ()

    @classmethod
    def of(cls, file: SheetFile, machine: Machine, checked: Checked) -> Self:
        site, (first, *others) = machine.site, file.records_of(machine.site)
        records = [Record("machine", first.model, first.line)]
        records += [Record(role_in(each) or "other", each.model, each.line) for each in others]
        return cls(site, records, file.base_mva(site), file.frequency, machine.unit, checked)

    def section(self, most_plots: int) -> Section:
        rating = f"{self.base_mva:g} MVA" if self.base_mva else "not given, so powers are in pu"
        models = ", ".join(f"{r.model} ({r.part}, line {r.line})" for r in self.records)
        text = [
            f"Nominal frequency: {self.frequency:g} Hz. Base: {rating}. Records: {models}.",
            f"Not tested: {'; '.join(self._untested())}.",
        ]
        shown, count = self._worst(most_plots), len(self.checked.playbacks)
        if len(shown) < count:
            text.append(f"Of its {count} events, the {len(shown)} worst are shown.")
        plots = [event_plot(each, self.base_mva, _errors(each)) for each in shown]
        rows = [(part, *verdict) for part, verdict in self.checked.by_part.items()]
        tables = [(_VERDICTS, pd.DataFrame(rows, columns=["part", "verdict", "reason"]))]
        if advice := self.checked.advice:
            tables.append(
                (_NEXT, pd.DataFrame({"to settle": advice.values(), "record": [*advice]}))
            )
        if self.by_recording is not None:
            alone = self.by_recording.rename(columns={"verdict": "unit"})
            tables.append(
                (_BY_RECORDING, alone.rename(columns=lambda n: n.removesuffix("_verdict")))
            )
        tables.append((_PARAMETERS, self._parameters()))
        return Section(self.site, [], [*plots, *self.plots], tables, text, on_a_new_page=True)

    @property
    def _playbacks(self) -> list[Playback]:
        return [each for each in self.checked.playbacks if isinstance(each, Playback)]

    def _untested(self) -> list[str]:
        parts = [
            f"the {part}, since {reason}"
            for part, (kind, reason) in self.checked.verdicts.items()
            if kind == "not_tested"
        ]
        others = [f"its {model}" for model in self.checked.untested]
        return [*parts, *others, "limits, limiters and protection"]

    def _parameters(self) -> pd.DataFrame:
        effects, sheet = sensitivities(self.after or self._playbacks), self.unit.sheet
        values = [(sheet.model, "", sheet.values, DESCRIBED)] + [
            (control.model, f"{control.diagram.role}.", control.values, control.diagram.described)
            for controls in self.unit.parts.values()
            for control in controls
        ]
        known = {} if self.estimates is None else self.estimates.set_index("parameter").T.to_dict()
        rows = []
        for model, prefix, own, described in values:
            for name, value in own.items():
                found, effect = known.get(prefix + name, {}), effects.get(prefix + name)
                row = {"model": model, "parameter": name, "record": f"{value:g}"}
                about = described.get(name)
                row["what it is"] = _in_words(about, value) if about else ""
                if known:
                    row["calibrated"] = f"{found['estimate']:g}" if found.get("changed") else ""
                    row["deviation"] = found.get("std", np.nan)
                    row["determined"] = "yes" if found.get("determined") else ""
                row["sensitivity of p"] = "" if effect is None else f"{100 * effect.real:.1f} %"
                row["of q"] = "" if effect is None else f"{100 * effect.imag:.1f} %"
                rows.append(row)
        return pd.DataFrame(rows)

    def _worst(self, count: int) -> list[Mapping[str, Playback]]:
        """The events in which the records err most, in their own order."""
        named = {"records": self._playbacks, "calibrated": self.after}
        shares = [np.linalg.norm(_shares(each)) for each in self._playbacks]
        worst = sorted(np.argsort(shares)[::-1][:count])
        return [{name: own[k] for name, own in named.items() if own} for k in worst]


def _in_words(about: Parameter, value: float) -> str:
    words = f"{about.description} [{about.unit}]" if about.unit else about.description
    return words if about.is_usual(value) else f"{words}; usually {about.low:g} to {about.high:g}"


def _shares(playback: Playback) -> list[float]:
    return [
        float(np.linalg.norm(part(playback.error)) / (np.linalg.norm(part(playback.swing)) + 1e-9))
        for part in (np.real, np.imag)
    ]


def _errors(playbacks: Mapping[str, Playback]) -> str:
    first = next(iter(playbacks.values()))
    held = [part for part in PARTS if part not in first.made]
    errors = "; ".join(
        "{}, {:.0%} in p and {:.0%} in q".format(name, *_shares(each))
        for name, each in playbacks.items()
    )
    sentences = [f"RMS error over swing, noise included: {errors.replace('%', ' %')}."]
    if held:
        verb = "follows" if len(held) == 1 else "follow"
        sentences.append(f"The {' and the '.join(held)} {verb} the recording.")
    return " ".join(sentences)
