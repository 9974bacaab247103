"""The reports of `validate` and `calibrate`, made to be printed and handed in."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from pathlib import Path

import pandas as pd

from ...models.parallel import parallel_map
from ..reporting.report import Caption, Section, write_report
from .calibration import Calibration, warnings_of
from .evidence import Evidence
from .plant_section import plant_section
from .saturation_plot import saturation_plots
from .unit_section import UnitPage
from .validation import Checked

_MOST_PLOTS = 60  # of events on a page, though each unit has its worst
_METHOD = (
    "All of a unit's recordings are weighed together. From the terminal's phasors, the machine's"
    " equations give its rotor angle, its flux, and the pm and vf that must have driven it. These"
    " are set beside the swing equation, the controls' records and any other channel, which gives"
    " one probability distribution of all the parameters. A part misfits if it is beyond tolerance"
    " with a probability of {confidence:.0%}, fits if it is within with that probability, and is"
    " otherwise too_quiet. The tolerances are {parameter_tolerance:.0%} for a machine's main"
    " parameters, {gain_tolerance:.0%} for a gain or a droop, and {misfit_share:.0%} for a"
    " control's response. A parameter is confirmed only if it is within tolerance whatever the"
    " others are."
)
_PLAYBACK = (
    "In the playback, each event's recorded voltage and angle drive the unit's records, and the p"
    " and q that come out are set beside the recorded ones; a residual is the model less the"
    " recording. Only unrecorded set-points are fitted, the moment of a switch between two frames,"
    " and the rotor at a start that is not at rest. A part with no usable record follows the"
    " recording, and is not tested. A unit fits only if its playback errs by less than"
    " {misfit_share:.0%} of the swing in every event. Shaded frames, at a switch or below"
    " {low_voltage:g} pu, count for little in a verdict and for nothing in an error. Curves are"
    " smoothed alike between switches, p and q over 0.03 s and the others over 0.1 s, as are vf and"
    " pm throughout."
)
_EFFECTIVE = (
    "A calibrated value is the one with which the record's equations follow the recordings, at"
    " their loads. Where the machine saturates more than those equations can, xq comes out below"
    " the unsaturated one, and its deviation allows for that."
)
_DISCLAIMER = "It is evidence for an engineer to weigh, and claims compliance with no standard."


def write_validation_page(
    path: Path,
    evidence: Evidence,
    checks: Mapping[str, Checked],
    by_recording: pd.DataFrame,
    inputs: Sequence[Path],
) -> None:
    pages = []
    for machine in evidence.machines:
        own = by_recording[by_recording.site == machine.site].drop(columns=["site", "reason"])
        page = UnitPage.of(evidence.file, machine, checks[machine.site])
        pages.append(replace(page, by_recording=own if len(own) > 1 else None))
    summary = pd.DataFrame(
        {"site": site} | {part: verdict.kind for part, verdict in each.by_part.items()}
        for site, each in checks.items()
    ).fillna("")
    caption = Caption("Summary", "Over all the recordings together.")
    sections = [*_front(evidence, inputs), *_sections(pages)]
    sections += [plant_section(evidence.file, each, checks[each.site]) for each in evidence.plants]
    title = "Validation of generating units' models"
    write_report(path, _made(evidence), summary, sections, caption, (), title)


def calibration_sections(calibration: Calibration) -> list[Section]:
    table, pages = calibration.parameters, []
    for each in calibration._outcomes:
        page = UnitPage.of(calibration._evidence.file, each.machine, each.checked)
        own = table[table.site == page.site]
        pages.append(replace(page, after=each.after, estimates=own, plots=saturation_plots(each)))
    plants = [
        plant_section(calibration._evidence.file, each.metered, each.checked, each.after, table)
        for each in calibration._plants
    ]
    return [*_sections(pages), *plants]


def write_calibration_page(path: Path, calibration: Calibration, inputs: Sequence[Path]) -> None:
    evidence, warnings = calibration._evidence, warnings_of(calibration)
    caption = Caption("Summary", "The playback's RMS errors are in pu, and include the noise.")
    summary = calibration.summary.rename(columns={"outcome": "machine"})
    summary = summary.drop(columns=summary.filter(regex="^gp_").columns)
    summary = summary.fillna(dict.fromkeys(summary.select_dtypes(object), ""))
    sections = [*_front(evidence, inputs, _EFFECTIVE), *calibration_sections(calibration)]
    title = "Calibration of generating units' models"
    write_report(path, _made(evidence), summary, sections, caption, warnings, title)


def _sections(pages: Sequence[UnitPage]) -> list[Section]:
    most = max(1, _MOST_PLOTS // max(len(pages), 1))
    return parallel_map([partial(page.section, most) for page in pages], "drawing")


def _made(evidence: Evidence) -> str:
    when, version = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", metadata.version("phasorlens")
    return f"Of {evidence.file.path}, made at {when} by phasorlens {version}. {_DISCLAIMER}"


def _front(evidence: Evidence, inputs: Sequence[Path], *more: str) -> list[Section]:
    method = [t.format(**dict(evidence.options)).replace("%", " %") for t in (_METHOD, _PLAYBACK)]
    files = pd.DataFrame({"file": map(str, inputs), "SHA-256": map(_checksum, inputs)})
    return [Section("Method", [], [], [(Caption("Input files"), files)], [*method, *more])]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
