"""The report: one HTML page that holds its table and its plots."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from ...data.files.atomic import atomically
from ...filters.gaussian import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")

_LONG_AGO = 1e5  # s
_HEADINGS = {
    "angle_rmse_deg": "Angle RMSE [deg]",
    "speed_rmse_mhz": "Speed RMSE [mHz]",
    "relative_error_max_pct": "Largest relative error [%]",
    "published_error_max_pct": "Published [%]",
    "coverage_95": "Coverage of the 95 % band",
    "voltage_rmse_pu": "Voltage RMSE [pu]",
    "v_mag_rmse_pu": "Magnitude RMSE [pu]",
    "v_ang_rmse_deg": "Bus angle RMSE [deg]",
    "ramp_rmse_deg": "RMSE in ramps [deg]",
    "inverse_variance_sum": "Σ 1/σ² [1/rad²]",
    "inverse_variance_sum_predicted": "predicted",
    "information_trace": "tr(Y) [1/rad²]",
    "information_trace_predicted": "predicted",
    "unobservable_coverage_95": "Coverage while unobservable",
    "p_rmse_pu": "RMSE in p",
    "q_rmse_pu": "RMSE in q",
    "p_rmse_before": "RMSE in p, before",
    "p_rmse_after": "after",
    "q_rmse_before": "RMSE in q, before",
    "q_rmse_after": "after",
    "ms_per_frame": "Time a frame [ms]",
}
_VERDICTS = ("fits", "misfit", "too_quiet", "not_tested")
_LOWER_IS_BETTER = (
    "angle_rmse_deg",
    "speed_rmse_mhz",
    "relative_error_max_pct",
    "voltage_rmse_pu",
    "v_ang_rmse_deg",
)


@dataclass(frozen=True)
class Plot:
    png: str  # base64
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    notes: Sequence[str]  # shown as a numbered list
    plots: Sequence[Plot]
    tables: Sequence[tuple["Caption", pd.DataFrame]] = ()
    text: Sequence[str] = ()  # paragraphs
    on_a_new_page: bool = False  # in print


@dataclass(frozen=True)
class Caption:
    """What stands above a page's table, and below it."""

    title: str
    note: str = ""


_COMPARISON = Caption(
    "Comparison",
    "Bold marks the lowest error in a scenario. Honest uncertainty gives a coverage near 0.95.",
)

Results = tuple[pd.DataFrame, list[Section]]  # the metrics, and the report's plots


def plot(figure: Figure, caption: str) -> Plot:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return Plot(base64.b64encode(image.getvalue()).decode(), caption)


def origin_of(time: Array) -> float:
    """Where a time axis starts to count. Seconds since 1970 would not fit on it."""
    return float(time[0]) if abs(time[0]) > _LONG_AGO else 0.0


def plain(text: str) -> str:
    """A user's text as a label that matplotlib will not typeset."""
    return text.replace("$", r"\$")


def formatted(value: object) -> str:
    if isinstance(value, float):
        return (
            "" if pd.isna(value) else f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:#.3g}"
        )
    return str(value)


def write_report(
    path: Path,
    summary: str,
    metrics: pd.DataFrame,
    sections: Sequence[Section],
    caption: Caption = _COMPARISON,
    warnings: Sequence[str] = (),
    title: str = "phasorlens report",
) -> None:
    """A page of one table, and then the sections."""
    ranked = metrics.filter(_LOWER_IS_BETTER)
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, trim_blocks=True).render(
        title=title,
        summary=summary,
        metrics=metrics,
        sections=sections,
        caption=caption
        if caption != _COMPARISON or len(ranked.columns)
        else Caption(caption.title),
        warnings=warnings,
        heading=lambda name: _HEADINGS.get(name, name[0].upper() + name[1:].replace("_", " ")),
        cells=_cells,
    )
    with atomically(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _cells(table: pd.DataFrame) -> list[list[tuple[str, str]]]:
    """Each cell's text and its style. Rows are grouped by the first column."""
    ranked = table.filter(_LOWER_IS_BETTER)
    groups = ranked.groupby(table.iloc[:, 0])
    best = (ranked == groups.transform("min")) & (groups.transform("count") > 1)

    def style(index: object, name: str, value: object) -> str:
        if isinstance(value, str):
            return f"text {value}" if value in _VERDICTS else "text"
        return "best" if name in best and best.at[index, name] else ""

    return [
        [(formatted(value), style(index, name, value)) for name, value in row.items()]
        for index, row in table.iterrows()
    ]
