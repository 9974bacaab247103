"""The most probable parameters of one machine, given its events and its sheet as the prior.

The unknowns are the logarithms of the parameters over the sheet's, then those of vf's scale and of
the valve's lags, then how far the speed acts on the stator, and then the residuals' linear
unknowns, each in its own prior deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.signal import get_window, istft, stft

from ...filters.gaussian import Array
from ..plant.sheet import IN_ORDER, Sheet
from .events import Stretch
from .governor import Valve
from .options import CalibrationOptions
from .playback import at_rated_speed, slip, vf_scale
from .residuals import CALM_ERROR, ROW, UNKNOWNS, ErrorModel, residuals
from .turbine import is_turbines_doing, turbine_part

_SCALE_DEVIATION = 0.3  # of the logarithm of vf's scale, about the one at which the sheet rests
# The speed's share in the stator's voltage is 1 in a real machine, and 0 in most simulators.
_SPEED_SHARE, _SPEED_DEVIATION, _SPEED = 0.5, 0.5, -len(UNKNOWNS) - 1
_NUDGE, _RUNAWAY = 1e-5, 1e9
_DENOISING_WINDOW, _STANDS_OUT = 1.0, 2.5  # s, and deviations
_LONGEST_STEP, _LAST_STEP = 1.0, 0.03  # in prior deviations
_ROUNDS, _LEAST_SHARE, FURTHEST = 12, 0.1, np.log(2.5)
FAR_MORE = 20.0  # by which one fit's cost must be below another's, to prove it the better
_ORDER_DEVIATION = 0.01  # by which two parameters may stand in the wrong order during the fit


@dataclass(frozen=True)
class Rows:
    """Whitened rows of one event: the residual, then its derivative by each unknown.

    Noise that is in a residual and in its derivatives alike pulls a fit towards parameters that
    pass less of it. So the derivatives are taken on denoised measurements, less the turbine's
    part. What is left of that pull shows in `noise`, which is what fresh noise of the sensors' size
    adds to the rows, and whose products are taken off theirs.
    """

    signal: Array
    noise: Array

    @cached_property
    def products(self) -> Array:
        return self.signal.T @ self.signal - self.noise.T @ self.noise

    def only(self, rows: Array) -> "Rows":
        return Rows(self.signal[rows], self.noise[rows])


@dataclass
class Problem:
    """One machine's fit. The error models and their strengths follow the estimate as it moves."""

    sheet: Sheet
    events: Sequence[Stretch]
    names: Sequence[str]
    options: CalibrationOptions
    rng: np.random.Generator
    valve: Valve
    has_turbine_part: bool = True
    _errors: list[list[tuple[ErrorModel, Array]]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.names) + 1 + len(self.valve.lags) + 1 + len(UNKNOWNS)

    def precision(self, deviations: Array) -> Array:
        """Of the prior on every unknown, given the parameters' relative deviations."""
        others = (_SCALE_DEVIATION, self.valve.deviation, self.valve.deviation, _SPEED_DEVIATION)
        return np.r_[deviations, others, np.ones(len(UNKNOWNS))] ** -2.0

    def sheet_at(self, x: Array) -> Sheet:
        return self.sheet.scaled(dict(zip(self.names, np.exp(x).tolist(), strict=False)))

    def scale_at(self, x: Array) -> float:
        return self._resting_scale * float(np.exp(x[len(self.names)]))

    def reweigh(self, x: Array) -> None:
        """Let each event say how large its errors are, at this estimate."""
        sheet, weights, errors = self.sheet_at(x), self._weights(x), []
        for k, event in enumerate(self.events):
            models = ErrorModel.all_of(sheet, event, self.options)
            last = [s for _, s in self._errors[k]] if self._errors else [None] * len(models)
            columns = self._residuals(x, k, event)
            errors.append(
                [
                    (model, model.likeliest(axis @ weights, start))
                    for model, axis, start in zip(models, columns, last, strict=True)
                ]
            )
        self._errors = errors

    def rows(self, x: Array, varied: Sequence[int] = ()) -> list[Rows]:
        """Each event's rows. The derivative is 0 by any parameter that is not `varied`."""
        found = []
        for k, raw in enumerate(zip(self.events, self._noisier, strict=True)):
            versions = zip(raw, self._instruments(x, k), strict=True)
            signal, shaken = (self._whitened(x, varied, k, *pair) for pair in versions)
            found.append(Rows(signal, shaken - signal))
        return found

    def solve(self, x: Array, precision: Array, rounds: int = _ROUNDS) -> Array:
        """Gauss-Newton steps from `x`, with new weights before each.

        Whole steps can zigzag for ever, above all in the valve's lags, so each is relaxed.
        """
        free, share, last = range(self.size), 1.0, None
        bounded = [k for k, name in enumerate(self.names) if name != "kis"]  # No sheet gave that.
        for round_ in range(rounds):
            if not self._errors:  # The errors' sizes mean little until the gains are about right.
                self.reweigh(x)
                x = x + self.step(x, self.rows(x), self.linear, precision)
            self.reweigh(x)
            step = self.step(x, self.rows(x, free), free, precision)
            moves = (step * np.sqrt(precision))[: -len(UNKNOWNS)]  # in prior deviations
            longest = np.abs(moves).max()
            share = 1.0 if last is None else _relaxed(share, last, moves)
            share, last = min(share, _LONGEST_STEP / max(longest, 1e-12)), moves
            moved = x + share * step
            moved[bounded] = moved[bounded].clip(-FURTHEST, FURTHEST)
            if not self._is_stable(moved):
                break
            x = moved
            if longest < _LAST_STEP and round_:
                break
        return x

    @property
    def linear(self) -> list[int]:
        return list(range(self.size - len(UNKNOWNS), self.size))

    @property
    def model_error(self) -> float:
        return float(np.exp(np.median([errors[0][1][CALM_ERROR] for errors in self._errors])))

    def is_turbines_doing(self, x: Array) -> bool:
        """Whether the unit's own turbine, and not the grid, moved it in every event."""
        return all(
            is_turbines_doing(e, self._turbine_part(x, k)) for k, e in enumerate(self.events)
        )

    def turbine_pull(self, x: Array, rows: Sequence[Rows]) -> Array:
        """What the turbine's part would add to the gradient, were it left in these rows."""
        pull = np.zeros(self.size)
        for k, (event, cleaned) in enumerate(zip(self.events, rows, strict=True)):
            if self._turbine_part(x, k).any():
                whole = self._whitened(x, range(self.size), k, event, self._denoised[k][0])
                pull += whole[:, 0] @ (whole - cleaned.signal)[:, 1:]
        return pull

    def cost(self, x: Array, precision: Array) -> float:
        """−2·log of the posterior, with the errors at their likeliest sizes."""
        self.reweigh(x)
        total = float(precision @ x**2)
        for k, (event, errors) in enumerate(zip(self.events, self._errors, strict=True)):
            for axis, (model, strengths) in zip(self._residuals(x, k, event), errors, strict=True):
                total += model.cost(strengths, axis @ self._weights(x))
        return total

    def step(self, x: Array, rows: Sequence[Rows], free: Sequence[int], precision: Array) -> Array:
        """One Gauss-Newton step on these rows, the prior, and the parameters' order."""
        curvature = np.diag(precision) + sum(
            each.signal[:, 1:].T @ each.signal[:, 1:] for each in rows
        )
        gradient = sum(each.products[0, 1:] for each in rows) + precision * x
        for direction, excess in self._disorder(x, free):
            curvature = curvature + np.outer(direction, direction) / _ORDER_DEVIATION**2
            gradient = gradient + direction * excess / _ORDER_DEVIATION**2
        step = np.zeros(self.size)
        step[list(free)] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[list(free)])
        return step

    def _is_stable(self, x: Array) -> bool:
        """Whether the machine at x follows every event without running away."""
        axes = (axis for k, e in enumerate(self.events) for axis in self._residuals(x, k, e))
        return bool(np.isfinite(x).all()) and all((np.abs(axis) < _RUNAWAY).all() for axis in axes)

    def _disorder(self, x: Array, free: Sequence[int]) -> list[tuple[Array, float]]:
        """For each pair out of order, the gradient and the value of log(lower / higher)."""
        values, unit, pairs = self.sheet_at(x).values, np.eye(self.size), []
        moving = {name for k, name in enumerate(self.names) if k in free}
        for chain in IN_ORDER:
            for high, low in pairwise(name for name in chain if name in self.names):
                if high in moving and values[low] > values[high]:
                    direction = unit[self.names.index(low)] - unit[self.names.index(high)]
                    pairs.append((direction, float(np.log(values[low] / values[high]))))
        return pairs

    def _whitened(
        self, x: Array, varied: Sequence[int], k: int, event: Stretch, cleaned: Stretch
    ) -> Array:
        axes, weights = self._residuals(x, k, cleaned), self._weights(x)
        tables = [np.zeros((len(axis), 1 + self.size)) for axis in axes]
        for table, axis, raw in zip(tables, axes, self._residuals(x, k, event), strict=True):
            table[:, 0], table[:, -len(UNKNOWNS) :] = raw @ weights, -axis[:, 1:] * UNKNOWNS
        skipped = {*self.linear, *[len(self.names)] * (not event.has_vf)}  # the latter, vf's scale
        for j in (j for j in varied if j not in skipped):
            nudged = self._residuals(x + _NUDGE * np.eye(self.size)[j], k, cleaned)
            for table, axis, moved in zip(tables, axes, nudged, strict=True):
                table[:, 1 + j] = (moved - axis) @ weights / _NUDGE
        pairs = zip(tables, self._errors[k], strict=True)
        return np.concatenate([model.whitened(table, s)[0] for table, (model, s) in pairs])

    def _residuals(self, x: Array, k: int, event: Stretch) -> list[Array]:
        """Of this version of the k-th event."""
        valve = self.valve.at(x[len(self.names) + 1 : _SPEED])
        event = at_rated_speed(event, (_SPEED_SHARE + x[_SPEED]) * self._slips[k])
        return residuals(self.sheet_at(x), event, self.scale_at(x), valve)

    def _weights(self, x: Array) -> Array:
        return np.r_[1, -UNKNOWNS * x[-len(UNKNOWNS) :]]

    @cached_property
    def _resting_scale(self) -> float:
        scales = [vf_scale(self.sheet, event) for event in self.events if event.has_vf]
        return float(np.median(scales)) if scales else 1.0

    @cached_property
    def _slips(self) -> list[Array]:
        return [slip(self.sheet, event) for event in self.events]

    @cached_property
    def _noisier(self) -> list[Stretch]:
        """Each event with fresh noise of its sensors' size."""
        return [
            replace(
                e, values=e.values + np.r_[e.sigma, 0] * self.rng.standard_normal(e.values.shape)
            )
            for e in self.events
        ]

    @cached_property
    def _denoised(self) -> list[list[Stretch]]:
        return [denoised(pair) for pair in zip(self.events, self._noisier, strict=True)]

    def _turbine_part(self, x: Array, k: int) -> Array:
        sheet, event, (model, strengths) = self.sheet_at(x), self.events[k], self._errors[k][0]
        rows = model.pushes(self._residuals(x, k, event)[0] @ self._weights(x), strengths)
        rows -= np.convolve(rows, [1, -2, 1])[1:-1] / 24  # It undoes the rows' averaging.
        size, pushes = event.frames(ROW), np.zeros(len(event.time))
        gain = np.pi * event.frequency / sheet.values["h"]
        pushes[(size - 1) // 2 :: size][: len(rows)] = rows / gain
        if np.std(np.cumsum(pushes)) < event.sigma[2]:
            return np.zeros_like(event.values)
        return turbine_part(sheet, event, pushes)

    def _instruments(self, x: Array, k: int) -> list[Stretch]:
        """The event and its noisier copy, less the turbine's part and denoised."""
        if not (self.has_turbine_part and (part := self._turbine_part(x, k)).any()):
            return self._denoised[k]
        pair = (self.events[k], self._noisier[k])
        return denoised([replace(each, values=each.values - part) for each in pair])


def _relaxed(share: float, last: Array, step: Array) -> float:
    """How much of `step` to take, after that share of the last: Irons and Tuck's secant rule."""
    change = step - last
    best = -share * (last @ change) / max(change @ change, 1e-300)
    return float(np.clip(best, _LEAST_SHARE, 1)) if best > 0 else 1.0


def denoised(events: Sequence[Stretch]) -> list[Stretch]:
    """The events at only those times and frequencies at which the first stands out of its noise."""
    first = events[0]
    size, frames = 4 * first.frames(_DENOISING_WINDOW / 4), len(first.time)
    window, overlap = get_window("hann", size), size - size // 4
    values = np.array([each.values[:, :4].T for each in events])
    padded = np.pad(values, ((0, 0), (0, 0), (size, size)), "reflect", reflect_type="odd")
    spectra = stft(padded, window=window, nperseg=size, noverlap=overlap)[2]
    noise = np.linalg.norm(window) / window.sum() * first.sigma[:, None, None]
    kept = spectra * (np.abs(spectra[0]) > _STANDS_OUT * noise)
    terminals = istft(kept, window=window, nperseg=size, noverlap=overlap)[1]
    return [
        replace(each, values=np.c_[terminal[:, size : size + frames].T, each.values[:, 4]])
        for each, terminal in zip(events, terminals, strict=True)
    ]
