"""The sources of error in each test's residual, at their typical sizes.

None is white. Noise on p is integrated twice, and that on V passes through the regulator. A switch
acts at an unknown moment within its frame, a turbine wanders, and no device is its model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from ....filters.gaussian import Array
from ...machine.sensors.noise_level import noise_level
from ...plant.controls.chain import Chain
from ...plant.motion import steady_state
from ..inference.error_model import CURVATURE, FAST, LEVEL, SLOPE, SLOW, WHITE, ErrorModel
from ..options import CalibrationOptions
from .events import ROW, Stretch, lagged, roughness
from .inferred import Inferred

# The sensors; a steady error or a wander; a control's error as it acts; the machine's as its
# current changes, in calm frames and in disturbed ones; and a limiter at the edge of the range.
_SOURCES = _SENSORS, _WANDER, _CONTROL, _CALM, _ROUGH, _LIMITER = range(6)
_MACHINE = slice(_CALM, _LIMITER)
_MACHINE_ERRORS = np.array([[0.02], [0.1]])  # as shares of what a change of the current does
_TURBINE_WANDER = 2e-4  # pu/√s
_GOVERNOR_ERROR = 0.5  # pu of pm, for a pu of change in the speed
_FIELD_WANDER = 2e-3  # pu/√s
_EXCITER_ERROR = 0.02  # of what vf does
_FIELD_AT_REST = 0.02  # pu: how far vf or ifd is from the equations', at one load
_ANGLE_AT_REST = 1e-3  # rad
_ANGLE_JUMP = 0.1  # rad
_LIMITER_WANDER = 2.0  # times the part's own
_DIFFUSE = np.array([1.0, 10.0, 100.0]) ** 2  # rad, rad/s and rad/s²
_MISSING = 1e4  # the variance of a row with no reading
_SLOWLY = 2.0  # s: a control acts on what differs from such a mean
_FORGETTING = 0.7  # s, in which a regulator gets over a switch
_HERTZ = np.geomspace(0.05, 4, 8)  # at which it is asked how much noise it passes
_RATED_POWER = 0.85 + 0.53j  # pu, at which a typical field carries its rated current


@dataclass(frozen=True)
class Errors:
    """Of one event, as one machine sees it."""

    seen: Inferred
    options: CalibrationOptions

    def of_the_swing(self) -> ErrorModel:
        """In rad. The level is the error in δ, and its curvature that in pm."""
        model, w, event, step = self._of_the_angle(), self.seen.machine, self._event, self._step
        gain, p = 2 * np.pi * self.seen.frequency / w.inertia, self.seen.terminal[2]
        model.transition[:3, :3] = [[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]]
        sampling = gain**2 * event.period * step * event.in_rows(self._roughness[2])
        noise = gain**2 * event.period * step * self._noise[2]
        for variances, speed in ((model.fixed, sampling), (model.sources[_SENSORS], noise)):
            variances[:, SLOPE], variances[:, LEVEL] = speed, speed * step**2 / 3
        if event.angle_from == "frequency":  # Its noise adds up, and it misses a jump of the angle.
            model.sources[_SENSORS, :, LEVEL] += self._noise[1] * self._size
            model.fixed[:, LEVEL] += _ANGLE_JUMP**2 * event.in_rows(1.0 * event.switching)
        model.fixed[0, :3] = _DIFFUSE
        wander = (gain * _TURBINE_WANDER) ** 2 * step
        speeding = step / w.inertia * self._activity(p)
        at_full_load = event.in_rows(1.0 * (p > self.options.full_load))
        model.sources[_WANDER, :, CURVATURE] = wander
        model.sources[_CONTROL, :, CURVATURE] = (gain * _GOVERNOR_ERROR * speeding) ** 2
        model.sources[_ROUGH, :, SLOPE] = (gain * event.period) ** 2 * self._machine_errors[1]
        model.sources[_LIMITER, :, CURVATURE] = _LIMITER_WANDER**2 * wander * at_full_load
        return model

    def of_the_shaft(self, reading: Array) -> ErrorModel:
        """In rad."""
        return self._with_reading(self._of_the_angle(), reading, _ANGLE_AT_REST)

    def of_the_field(self, vf: Array, regulator: Chain | None) -> ErrorModel:
        """In pu of flux. The field integrates the error in vf, which is as `of_vf` has it."""
        w, step, own = self.seen.machine, self._step, self.of_vf(vf, regulator)
        model = self._of_the_windings((w.fast_d, w.td2), (w.slow_d, w.td1), w.xd2, self._flux_noise)
        model.transition[LEVEL, :3] = 1, step, step
        model.transition[[SLOPE, CURVATURE], [SLOPE, CURVATURE]] = 1, own.transition[SLOW, SLOW]
        for flux, voltage in ((model.fixed, own.fixed), (model.sources, own.sources)):
            flux[..., :3] += voltage[..., [WHITE, LEVEL, SLOW]] * [step**2, 1, 1] / w.td1**2
        model.fixed[0, LEVEL] = _DIFFUSE[LEVEL]
        return model

    def of_vf(self, vf: Array, regulator: Chain | None) -> ErrorModel:
        """In pu: how far this vf, a regulator's or else a recorded one, is from the true one."""
        model, event, step, seen = self._empty(), self._event, self._step, self.seen
        model.transition[[LEVEL, SLOW], [LEVEL, SLOW]] = 1, np.exp(-step / _FORGETTING)
        if regulator:
            model.sources[_SENSORS][:, [WHITE, SLOW, LEVEL]] = self._passed_by(regulator)
            rated = steady_state(seen.machine, 1.0, _RATED_POWER)[-1]
            is_at_edge = (seen.terminal[3] < self.options.underexcited) | (seen.ifd > rated)
            wander = (_LIMITER_WANDER * _FIELD_WANDER) ** 2 * step
            model.sources[_LIMITER, :, LEVEL] = wander * event.in_rows(1.0 * is_at_edge)
        if event.has_vf:
            model.sources[_CALM if regulator else _SENSORS, :, WHITE] += (
                noise_level([vf]) ** 2 / self._size
            )
        model.sources[_WANDER, :, LEVEL] = _FIELD_WANDER**2 * step
        acting = (_EXCITER_ERROR * self._activity(vf)) ** 2
        model.sources[_CONTROL, :, SLOW], model.sources[_CONTROL, :, WHITE] = acting * step, acting
        # No record tells how a regulator winds up in a dip, nor do the frames when it came.
        jolt = _MACHINE_ERRORS[1] ** 2 * event.in_rows(
            event.disturbed(self.options) * (vf - vf[0]) ** 2
        )
        model.sources[_ROUGH, :, SLOW] = model.sources[_ROUGH, :, WHITE] = jolt
        model.sources[_ROUGH, :, LEVEL] = jolt * step * bool(regulator)
        model.fixed[:, WHITE] = (
            event.in_rows(roughness(vf[:, None])[:, 0] * event.switching) / self._size
        )
        model.fixed[0, LEVEL] = _FIELD_AT_REST**2
        model.fixed[0, SLOW] = 0.0 if event.starts_at_rest else np.var(vf[: event.opening])
        return model

    def of_the_field_current(self, reading: Array) -> ErrorModel:
        """In pu."""
        w, model = self.seen.machine, self._empty()
        model.transition[SLOW, SLOW] = np.exp(-self._step / _FORGETTING)
        passed = w.slow_d**2 * self._noise[3] + (1 + w.damper_d) ** 2 * self._flux_noise
        model.sources[_SENSORS, :, WHITE] = passed / self._size
        model.fixed[:, WHITE] = w.xd**2 * self._sampling
        model.sources[_MACHINE, :, WHITE] = w.xd**2 * self._machine_errors
        model.sources[_MACHINE, :, SLOW] = w.xd**2 * self._machine_errors
        return self._with_reading(model, reading, _FIELD_AT_REST / 2)

    def _of_the_angle(self) -> ErrorModel:
        """Noise in the size of E'' turns δ, the more the further the rotor is ahead of it."""
        w, seen = self.seen.machine, self.seen
        tilt = self._event.in_rows(seen.ed2 / np.maximum(seen.eq2, 0.15))
        noise = self._noise[1] + w.xd2**2 * self._noise[2] + tilt**2 * self._flux_noise
        return self._of_the_windings((w.fast_q, w.tq2), (w.slow_q, w.tq1), w.xd2, noise)

    def _of_the_windings(
        self, fast: tuple[Array, Array], slow: tuple[Array, Array], behind: Array, noise: Array
    ) -> ErrorModel:
        """Each winding is its reactance and its lag. The stator sees them `behind` a reactance."""
        model, event, step = self._empty(), self._event, self._step
        for place, (reactance, lag) in ((FAST, fast), (SLOW, slow)):
            model.transition[place, place] = np.exp(-step / lag.item())
            integrated = (reactance / lag) ** 2 * event.period * step
            share = (reactance * np.minimum(1.0, 4 * step / lag)) ** 2
            model.fixed[:, place] = integrated * event.in_rows(self._roughness[2:].sum(axis=0))
            model.sources[_SENSORS, :, place] = integrated * (self._noise[2] + self._noise[3])
            model.sources[_MACHINE, :, place] = share * self._machine_errors
            model.fixed[0, place] += reactance.item() ** 2 * (1e-6 + 100 * self._moved[:4].mean())
        model.fixed[:, WHITE] = behind**2 * self._sampling
        model.sources[_SENSORS, :, WHITE] = noise / self._size
        model.sources[_MACHINE, :, WHITE] = behind**2 * self._machine_errors
        return model

    def _passed_by(self, regulator: Chain) -> Array:
        """A row's white, fading and lasting variances that best give the noise's spectrum in vf."""
        gains, step = regulator.transfer(_HERTZ), self._step
        spectrum = (
            np.abs(gains["v"]) ** 2 * self._noise[0] + np.abs(gains["p"]) ** 2 * self._noise[2]
        )
        spectrum += np.abs(gains["slip"] * _HERTZ / self.seen.frequency) ** 2 * self._noise[1]
        spectrum += self._flux_noise  # ifd is inferred with no less
        poles = np.array([0.0, np.exp(-step / _FORGETTING), 1.0])
        shapes = np.abs(1 - poles * np.exp(2j * np.pi * step * _HERTZ[:, None])) ** -2
        return nnls(shapes / spectrum[:, None], np.ones(len(_HERTZ)))[0] / self._size

    def _with_reading(self, model: ErrorModel, reading: Array, at_rest: float) -> ErrorModel:
        """The level is the model's error at this load, which may drift as the load does."""
        event, is_read = self._event, np.isfinite(reading)
        model.transition[LEVEL, LEVEL] = 1
        model.sources[_WANDER, :, LEVEL] = at_rest**2 * self._step / 100
        model.sources[_CONTROL, 0, LEVEL] = at_rest**2
        model.sources[_SENSORS, :, WHITE] += noise_level([reading[is_read]]) ** 2 / self._size
        model.fixed[:, WHITE] += _MISSING * (event.in_rows(1.0 * is_read) == 0)
        return model

    def _empty(self) -> ErrorModel:
        shape = (len(self._moved), WHITE + 1)
        return ErrorModel(
            np.zeros((WHITE, WHITE)), np.zeros(shape), np.zeros((len(_SOURCES), *shape))
        )

    def _activity(self, values: Array) -> Array:
        change = values - values[0]
        return self._event.in_rows(change - lagged(change, _SLOWLY, self._event.period))

    @property
    def _event(self) -> Stretch:
        return self.seen.event

    @cached_property
    def _size(self) -> int:
        return self._event.frames(ROW)

    @property
    def _step(self) -> float:
        return self._size * self._event.period

    @property
    def _noise(self) -> Array:
        return self._event.sigma**2

    @property
    def _flux_noise(self) -> Array:
        return self._noise[0] + self.seen.machine.xd2**2 * self._noise[3]

    @property
    def _roughness(self) -> Array:
        return self._event.roughness.T * self._event.switching

    @cached_property
    def _sampling(self) -> Array:
        """What a switch or a bridged gap leaves open of the current, in each row."""
        event, squared = self._event, np.maximum(self.seen.terminal[0], 0.1) ** 2
        switched = self._size * event.in_rows(self._roughness[2:].sum(axis=0) / squared)
        bridged = 1e-3 * event.in_rows(1.0 * event.bridged) * self._moved
        return switched * event.in_rows(1.0 * event.switching) + bridged

    @cached_property
    def _changes(self) -> Array:
        """The square of the current's change over a row, beyond its noise, in each frame."""
        current = self.seen.i_d + 1j * self.seen.i_q
        moved = np.abs(np.diff(current, prepend=current[0])) ** 2
        return self._size**2 * (moved - 2 * (self._noise[2] + self._noise[3]))

    @cached_property
    def _moved(self) -> Array:
        return self._event.in_rows(self._changes).clip(0)

    @cached_property
    def _machine_errors(self) -> Array:
        """(2, rows): the variances of the current's worth of error, calm and disturbed."""
        disturbed = self._event.disturbed(self.options)
        changes = self._event.in_rows(self._changes * [~disturbed, disturbed])
        return _MACHINE_ERRORS**2 * changes.clip(0)
