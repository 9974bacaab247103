"""The static, augmented and standard estimators of Blood (2011), chapter 4, by Monte Carlo."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.cases import load_case
from ...filters.gaussian import Array, Gaussian
from ...models.network.bus_dynamics import observable_rank
from ...models.network.bus_filter import BusFilter
from ...models.parallel import blocks, parallel_map
from ...models.progress import progress
from ..config import Config
from ..plan import Plan
from ..reporting.report import COLOURS, Plot, Results, Section, plot
from .bus_bench import BLOCK, FRAMES, METER_SETS, RAMPS, SETTLED, Bench, Loading, Snapshot

ESTIMATORS = ("bus_dynamics_augmented", "bus_dynamics", "bus_dynamics_foh")
LOADINGS = {
    "light": Loading(0.1),
    "normal": Loading(),
    "heavy": Loading(10),
    "normal_nonlinear": Loading(nonlinear=True),
    "heavy_nonlinear": Loading(10, nonlinear=True),
    "heavy_stepwise": Loading(10, stepwise=True),
    "light_wandering": Loading(0.1, wandering=True),
}
_LARGE_GRID = 50  # buses; such a grid gets the first four loadings only
_DROPPED_SHARES = (0, 0.1, 0.5, 0.75, 0.9)  # of the states


def bus_study(config: Config) -> Plan:
    passes = config.monte_carlo.passes_by_case()
    summary = "The bus-dynamics estimators. Σ 1/σ² and tr(Y) are means from 80 s to 150 s."
    return Plan(summary, lambda *_: _results(passes, config.seed))


def _results(passes: Mapping[str, int], seed: int) -> Results:
    rows, sections = [], []
    for case, count in passes.items():
        bench = Bench.of(load_case(case).network)
        large = len(bench.meters.network.numbers) > _LARGE_GRID
        loadings = dict(islice(LOADINGS.items(), 4 if large else None))
        for name, loading in progress(list(loadings.items()), case):
            tables = scores(bench, loading, count, seed)
            rows += [_row(f"{case}_{name}", estimator, t) for estimator, t in tables.items()]
            sections.append(Section(f"{case}_{name}", [], [_curves(tables, count)]))
        reduced = _reduced_scores(bench, count, seed)
        rows += [_row(f"{case}_reduced", f"bus_dynamics_{n}_states", t) for n, t in reduced.items()]
        static = next(r for r in rows if r["scenario"] == f"{case}_normal")["inverse_variance_sum"]
        sections.append(Section(f"{case}_reduced", _ranks(bench), [_reduction(reduced, static)]))
    return pd.DataFrame(rows), sections


def scores(
    bench: Bench, loading: Loading, passes: int, seed: int, names: tuple[str, ...] = ESTIMATORS
) -> dict[str, pd.DataFrame]:
    """Each estimator's figures, a row a frame. All see the same noise."""
    filters = {name: (bench.filter(name, loading), "augmented" not in name) for name in names}
    return _monte_carlo(bench, loading, filters, passes, seed)


def _reduced_scores(bench: Bench, passes: int, seed: int) -> dict[int, pd.DataFrame]:
    """The standard estimator without its fastest modes, by the number of states that it keeps."""
    speeds = np.r_[np.inf, np.sort(np.abs(np.linalg.eigvals(bench.model.a)))[::-1]]
    filters = {}
    for dropped in _DROPPED_SHARES:
        limit = speeds[round(dropped * len(bench.model.a))] * (1 - 1e-9)
        model = bench.model.reduced(partial(_slower, limit))
        filters[str(len(model.a))] = (bench.filter("bus_dynamics", Loading(), model), True)
    tables = _monte_carlo(bench, Loading(), filters, passes, seed)
    return {int(states): tables[states] for states in filters}


def _slower(limit: float, mode: complex) -> bool:
    return abs(mode) < limit


def _monte_carlo(
    bench: Bench,
    loading: Loading,
    filters: Mapping[str, tuple[BusFilter, bool]],
    passes: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """The figures of the static estimator, and of each filter, which may read the loads."""
    transient, cuts = bench.transient(loading), blocks(passes, BLOCK)
    jobs = [
        partial(_tallies, partial(bench.frames, *each, loading, transient, cut, seed), name, not k)
        for k, (name, each) in enumerate(filters.items())
        for cut in cuts
    ]
    results = parallel_map(jobs, "passes")
    return {
        name: pd.DataFrame(
            _figures(frame, passes)
            for frame in zip(*(block[name] for block in results if name in block), strict=True)
        )
        for name in ("static", *filters)
    }


@dataclass(frozen=True)
class _Tally:
    """One frame of a block of passes, over the angles that the estimator knows."""

    products: Array  # of the errors, summed over the passes
    covered: int  # errors within 1.96 deviations
    predicted: dict[str, float]  # the same in every block

    @classmethod
    def of(cls, angles: Gaussian, truth: Array) -> Self:
        known = np.isfinite(angles.std)
        errors, cov = (angles.mean - truth)[:, known], angles.cov[np.ix_(known, known)]
        predicted = {
            "inverse_variance_sum_predicted": np.sum(1 / np.diag(cov)),
            "information_trace_predicted": np.trace(np.linalg.inv(cov)),
            "complete": known.all(),
        }
        return cls(errors.T @ errors, np.sum(np.abs(errors) <= 1.96 * angles.std[known]), predicted)


def _tallies(
    frames: Callable[[], Iterator[Snapshot]], name: str, with_static: bool
) -> dict[str, list[_Tally]]:
    tallies = defaultdict(list)
    for frame in frames():
        tallies[name].append(_Tally.of(frame.estimate, frame.truth))
        if with_static:
            tallies["static"].append(_Tally.of(frame.static, frame.truth))
    return tallies


def _figures(tallies: Sequence[_Tally], passes: int) -> dict[str, float]:
    """tr(Y) and Σ 1/σ² of the angles, by Monte Carlo and as the estimator predicts them."""
    moments = np.sum([tally.products for tally in tallies], axis=0) / passes
    n = len(moments)
    return tallies[0].predicted | {
        "inverse_variance_sum": np.sum(1 / np.diag(moments)),
        # The inverse of a sample covariance is too large by a known factor.
        "information_trace": np.trace(np.linalg.inv(moments)) * (passes - n - 1) / passes,
        "square_error": np.trace(moments) / n,
        "coverage_95": sum(tally.covered for tally in tallies) / (passes * n),
    }


def _row(scenario: str, estimator: str, table: pd.DataFrame) -> dict[str, object]:
    blind = table.iloc[slice(*METER_SETS["bus 3 unobservable"])]
    return {
        "scenario": scenario,
        "estimator": estimator,
        **{
            column: table[column][SETTLED].mean()
            for figure in ("inverse_variance_sum", "information_trace")
            for column in (figure, f"{figure}_predicted")
        },
        "v_ang_rmse_deg": np.degrees(np.sqrt(table["square_error"].mean())),
        "ramp_rmse_deg": np.degrees(np.sqrt(table["square_error"][RAMPS].mean())),
        "coverage_95": table["coverage_95"].mean(),
        "unobservable_coverage_95": blind["coverage_95"].mean()
        if blind["complete"].all()
        else np.nan,
    }


def _ranks(bench: Bench) -> list[str]:
    model, buses = bench.model, bench.model.b.shape[1]
    notes = [f"The model has {len(model.a)} states, and {len(model.a) + buses} with the loads."]
    for name, (frame, _) in METER_SETS.items():
        rows = bench.jacobian[bench.present(frame)]
        static, dynamic = np.linalg.matrix_rank(rows), observable_rank(model.a, rows @ model.c)
        notes.append(
            f"With {name}, a frame determines {static} of {buses - 1} angles,"
            f" and the observability matrix has rank {dynamic} of {len(model.a)}."
        )
    return notes


def _curves(tables: dict[str, pd.DataFrame], passes: int) -> Plot:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    labels = {"inverse_variance_sum": "Σ 1/σ² [1/rad²]", "information_trace": "tr(Y) [1/rad²]"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for (name, table), colour in zip(tables.items(), COLOURS, strict=False):
            axes.semilogy(range(FRAMES), table[column], color=colour, lw=1, label=name)
            axes.semilogy(range(FRAMES), table[f"{column}_predicted"], color=colour, lw=1, ls=":")
        for span in METER_SETS.values():
            axes.axvspan(*span, color="grey", alpha=0.15, lw=0)
        axes.set(xlabel="time [s]", ylabel=label)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return plot(
        figure,
        f"Solid: {passes} passes. Dotted: predicted. The load ramps at 10 s and at 50 s."
        f" Shaded, in turn: {', '.join(METER_SETS)}.",
    )


def _reduction(tables: dict[int, pd.DataFrame], static: Any) -> Plot:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    settled, ramps = figure.subplots(1, 2)
    rows = pd.DataFrame([_row("", "", table) for table in tables.values()], index=list(tables))
    settled.plot(rows["inverse_variance_sum"], "o-", color=COLOURS[2], label="bus_dynamics")
    settled.axhline(static, color=COLOURS[0], label="static")
    settled.set(xlabel="states kept", ylabel="Σ 1/σ² when settled [1/rad²]", ylim=(0, None))
    settled.legend(frameon=False)
    ramps.plot(rows["ramp_rmse_deg"], "o-", color=COLOURS[2])
    ramps.set(xlabel="states kept", ylabel="error in the ramps [deg]", ylim=(0, None))
    return plot(figure, "The standard estimator as its fastest modes are made to settle at once.")
