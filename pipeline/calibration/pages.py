"""The reports of `validate` and `calibrate`, made to be printed and handed in."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.parallel import parallel_map
from ..reporting.report import Caption, Section, write_report
from .calibration import Calibration, warnings_of
from .evidence import Evidence
from .saturation_plot import saturation_plots
from .unit_section import UnitPage, records_of
from .validation import Validation

_MOST_PLOTS = 60  # of events on a page, though each unit has its worst
_METHOD = (
    "Each event's recorded voltage and angle drive the unit's records, from rest, and the p and q"
    " that come out are set beside the recorded ones; a residual is the model less the recording."
    " Only unrecorded set-points are fitted, and the moment of a switch between two frames."
    " A part with no usable record follows the recording, and is not tested. Each"
    " verdict comes from a test of that part alone: the machine's from its swing equation and its"
    " q axis, and a control's from the pm or vf that the machine's equations imply. A misfit is an"
    " error that noise and the doubt in the machine's parameters cannot explain: a machine's"
    " parameter over {parameter_tolerance:.0%} off, a gain or a droop over {gain_tolerance:.0%}, or"
    " a response over {misfit_share:.0%} of its swing. Too_quiet means that the event would not"
    " have shown one, or does not prove it. Shaded frames, at a switch or below {low_voltage:g} pu,"
    " count for little in a verdict and for nothing in an error. Curves are smoothed alike between"
    " switches, p and q over 0.03 s and the others over 0.1 s, as are vf and pm throughout."
)
_EFFECTIVE = (
    "A calibrated value is the one with which the record's equations follow the recordings, at"
    " their loads. Where the machine saturates more than those equations can, xq comes out below"
    " the unsaturated one, and its deviation does not allow for that."
)
_DISCLAIMER = "It is evidence for an engineer to weigh, and claims compliance with no standard."


def write_validation_page(path: Path, validation: Validation, inputs: Sequence[Path]) -> None:
    evidence, pages = validation.evidence, []
    for machine in evidence.machines:
        checks = {name: validation.checks[name, machine.site] for name in machine.events}
        verdicts = {name: each.verdict for name, each in checks.items()}
        events = [{"records": played} for each in checks.values() for played in each.playbacks]
        pages.append(
            _page(evidence, machine.site, machine.sheet, machine.controls.parts, verdicts, events)
        )
    table = validation.table.rename(columns=lambda name: name.removesuffix("_verdict"))
    summary = table.groupby("site", sort=False)[["machine", "exciter", "governor"]].agg(_counted)
    caption = Caption("Summary", "The number of recordings with each verdict.")
    sections = [*_front(evidence, inputs), *_sections(pages)]
    title = "Validation of generating units' models"
    write_report(path, _made(evidence), summary.reset_index(), sections, caption, (), title)


def calibration_sections(calibration: Calibration) -> list[Section]:
    table, pages = calibration.parameters, []
    for each in calibration._outcomes:
        site, (before, after) = each.machine.site, each.playbacks
        events = [
            {"records": old} | ({} if before is after else {"calibrated": new})
            for old, new in zip(before, after, strict=True)
        ]
        verdicts = {"all": each.verdict} if each.verdict else {}
        page = _page(calibration._evidence, site, each.fit.sheet, each.controls, verdicts, events)
        pages.append(
            replace(page, estimates=table[table.site == site], plots=saturation_plots(each))
        )
    return _sections(pages)


def write_calibration_page(path: Path, calibration: Calibration, inputs: Sequence[Path]) -> None:
    evidence, warnings = calibration._evidence, warnings_of(calibration._outcomes)
    caption = Caption("Summary", "The playback's RMS errors are in pu, and include the noise.")
    summary = calibration.summary.rename(columns={"outcome": "machine"})
    summary = summary.drop(columns=summary.filter(regex="^gp_").columns)
    sections = [*_front(evidence, inputs, _EFFECTIVE), *calibration_sections(calibration)]
    title = "Calibration of generating units' models"
    write_report(path, _made(evidence), summary, sections, caption, warnings, title)


def _page(evidence: Evidence, site: str, *results: Any) -> UnitPage:
    file = evidence.file
    return UnitPage(site, records_of(file, site), file.base_mva(site), file.frequency, *results)


def _sections(pages: Sequence[UnitPage]) -> list[Section]:
    most = max(1, _MOST_PLOTS // len(pages))
    return parallel_map([partial(page.section, most) for page in pages], "drawing")


def _made(evidence: Evidence) -> str:
    when, version = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", metadata.version("phasorlens")
    return f"Of {evidence.file.path}, made at {when} by phasorlens {version}. {_DISCLAIMER}"


def _front(evidence: Evidence, inputs: Sequence[Path], *more: str) -> list[Section]:
    method = _METHOD.format(**dict(evidence.options)).replace("%", " %")
    files = pd.DataFrame({"file": map(str, inputs), "SHA-256": map(_checksum, inputs)})
    return [Section("Method", [], [], [(Caption("Input files"), files)], [method, *more])]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _counted(verdicts: pd.Series) -> str:
    counts = Counter(verdicts)
    kinds = [kind for kind in ("misfit", "fits", "too_quiet", "not_tested") if counts[kind]]
    return ", ".join(f"{counts[kind]} {kind}" for kind in kinds)
