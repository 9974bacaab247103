"""An inverter plant's events as a model for the optimiser.

With no rotor to place, its residuals are those of the playback itself: V and θ drive the equations,
and p and q come out.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from ....filters.gaussian import Array, rms
from ...inverter import equations
from ...inverter.records import CONTROLLER, DELAY, DESCRIBED, INVERTER, KQV_ALWAYS, REACTANCE, Plant
from ..evidence.events import Stretch
from ..evidence.playback_errors import ROW, playback_errors
from ..evidence.priors import FAR_OFF, SOMEWHAT_OFF
from ..evidence.unknowns import CONTROL_SIZE, RECORDING, Named, Unknown
from ..inference.alternatives import Alternatives
from ..inference.likelihood import Residual
from ..inference.optimiser import Fit, fitted
from ..inference.posterior import Hypothesis, Prior
from ..options import CalibrationOptions
from .edges import Sharpened

CURVE, DIP = "volt-var curve", 0.9  # and pu of voltage
SHARE = 0.3  # of the inverters: the deviation of what ceases

_NUDGE = 0.02  # so large that thresholds make no cliffs of the slopes
_FUNCTIONS = 6  # of the curve's GP
_CURVE_SIZE, _CURVE_LENGTH = 0.15, 0.04  # pu of q, and of V
_OFFSETS = {"p": 2e-3, "q": 1e-3}  # pu, of each set-point from that which holds the start
_RIGHT = {"parameter": 0.03, "gain": 0.03, "limit": 0.03, "dynamics": 0.002, "nuisance": 0.005}
_HIDDEN = dict.fromkeys(("inverter.tg", "inverter.trv", "inverter.tiq"), 0.4)  # by a PMU's window
_ODDS_ALONE = {"parameter": 0.01, "gain": 0.05, "limit": 0.05}
_ODDS_OF_A_FLAG, _ODDS_OF_A_SIGN, _ODDS_OF_AN_EXTRA = 0.02, 0.002, 0.02
_WAITS = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0, np.inf)  # s after a dip, until what ceased comes back
_RAMPS = (0.25, 0.5, 1.0, 2.0, 4.0)  # s that it then takes
_RAMP, _RAMP_FACTORS = "inverter.rrpwr", (1, 0.4, 0.2, 0.1, 2.5)
_LEAST_SHARE = 0.05


class Cessation(NamedTuple):
    """In s of the recording."""

    begins: float
    returns: float
    ramp: float

    def absent(self, time: Array, later: float = 0.0, slower: float = 0.0) -> Array:
        """Of those that cease, for its two further unknowns."""
        back = (time - self.returns - 2 * ROW * later) / (self.ramp * np.exp(SHARE * slower))
        return (time >= self.begins) * (1 - back.clip(0, 1))


@dataclass(frozen=True)
class PlantUnknowns(Named):
    plant: Plant

    @cached_property
    def each(self) -> list[Unknown]:
        found = [Unknown(REACTANCE, RECORDING, "nuisance", 0.1)]
        for name in self.plant.acting:
            about, value = DESCRIBED[name], self.plant.values[name]
            given = (about.kind, CONTROL_SIZE, about, about.is_usual(value))
            found.append(Unknown(name, name.partition(".")[0], *given))  # type: ignore[arg-type]
        if CONTROLLER in self.plant.parts:
            found.append(Unknown(DELAY, CONTROLLER, "dynamics", 0.2))
        return found + [Unknown(f"curve{k}", INVERTER, "dynamics", 1.0) for k in range(_FUNCTIONS)]

    @cached_property
    def curves(self) -> Array:
        """(unknowns, knots): the GP's first eigenfunctions, less their means."""
        apart = equations.KNOTS - equations.KNOTS[:, None]
        centring = np.eye(len(apart)) - 1 / len(apart)
        kernel = _CURVE_SIZE**2 * np.exp(-0.5 * (apart / _CURVE_LENGTH) ** 2)
        sizes, vectors = np.linalg.eigh(centring @ kernel @ centring)
        functions = (vectors * np.sqrt(sizes.clip(0))).T[-_FUNCTIONS:]
        return np.pad(functions, ((len(self.each) - _FUNCTIONS, 0), (0, 0)))

    def plant_at(self, x: Array) -> Plant:
        values, given = dict(zip(self.places, (x * self.sizes).tolist(), strict=True)), self.plant
        changes = {name: given.values[name] * np.exp(values[name]) for name in given.acting}
        changes[REACTANCE] = given.values[REACTANCE] + values[REACTANCE]
        return given.changed(changes | {DELAY: values.get(DELAY, 0.0)})


@dataclass
class PlantEvent:
    """An `optimiser.Event`. Each test's first own unknown is its set-point's offset."""

    unknowns: PlantUnknowns
    event: Stretch
    is_patient: bool = False
    cessation: Cessation | None = None
    z: dict[str, Array] = field(default_factory=lambda: {"p": np.zeros(1), "q": np.zeros(1)})
    log_scales: dict[str, Array] = field(default_factory=dict)
    _noise: dict[str, Array] = field(default_factory=dict)
    _is_searched: bool = False
    _at: Array = field(init=False)  # the x of its latest linearisation

    @property
    def group(self) -> Hashable:
        return self.event.source

    def played(self, plant: Plant) -> Array:
        """p + jq of these records alone, from the set-points that were found."""
        return self._run([plant], [{test: z[:1] for test, z in self.z.items()}], 0.0, self.event)[0]

    def linearised(self, x: Array) -> dict[str, Residual]:
        self._at, tables, found = x, self._tables(x, self.event), {}
        if not self._noise:
            noisier = self._tables(x, self.event.with_probe())
            self._noise = {t: (noisier[t] - tables[t])[:, : 1 + len(x)] for t in tables}
        for test, table in tables.items():
            is_regulated = CONTROLLER in self.unknowns.plant.parts
            errors = playback_errors(
                self.event, test, self._noise[test] @ np.r_[1, x], is_regulated
            )
            scales = self.log_scales.get(test, np.zeros(len(errors.sources)))
            found[test] = Residual(table, self._noise[test], x, errors, scales)
        return found

    def keep(self, test: str, own: Array, log_scales: Array) -> None:
        self.z[test] = self.z[test] + (own - self.z[test]).clip(-1, 1)
        self.log_scales[test] = log_scales

    def alternatives(self, test: str) -> list[Alternatives]:
        time, waits = self.event.time, self.is_patient and not self.log_scales
        if (
            test != "p"
            or waits
            or self._is_searched
            or not len(dip := time[self.event.values[:, 0] < DIP])
        ):
            return []
        ends = {
            (dip[-1] + wait, ramp if wait < np.inf else 1.0)
            for wait, ramp in product(_WAITS, _RAMPS)
        }
        labels = [Cessation(float(dip[0]), *end) for end in sorted(ends)]
        plants = [self.unknowns.plant_at(self._at)] * (1 + len(labels))
        own = [self.z, *[self.z | {"p": np.r_[self.z["p"], 1.0, 0.0, 0.0]}] * len(labels)]
        curve = self._at @ self.unknowns.curves
        played = self._in_rows(self._run(plants, own, curve, self.event, [None, *labels]).real)
        sizes = (played[1:] - played[0]).T
        delays = -2 * np.diff(sizes, axis=0, prepend=0) * (self._in_rows(time) > dip[-1])[:, None]
        odds = np.full(len(labels), _ODDS_OF_AN_EXTRA / len(labels))
        return [Alternatives(labels, 0 * sizes, np.array([sizes, delays]), odds)]

    def adopt(self, test: str, found: Cessation, own: Array) -> None:
        self._is_searched = True
        if SHARE * own[-1] > _LEAST_SHARE:
            self.cessation, self.z[test] = found, np.r_[own, 0.0, 0.0]

    def _in_rows(self, values: Array) -> Array:
        return self.event.in_rows(values, ROW)

    def _run(
        self,
        plants: Sequence[Plant],
        own: Sequence[Mapping[str, Array]],
        curves: Array | float,
        event: Stretch,
        cessations: Sequence[Cessation | None] = (),
    ) -> Array:
        """Each lane has its own unknowns, and may have its own cessation."""
        sharp = Sharpened.of(event)
        drives = np.zeros((len(plants), len(sharp.time), len(equations.DRIVE)))
        drives[..., [equations.SIZE, equations.ANGLE]] = sharp.terminal
        drives[..., equations.RUNNING] = 1.0
        for drive, z, cessation in zip_longest(drives, own, cessations):
            drive[:, equations.P_ORDER] = _OFFSETS["p"] * z["p"][0]
            drive[:, equations.Q_ORDER] = _OFFSETS["q"] * z["q"][0]
            if len(z["p"]) > 1 and (cessation := cessation or self.cessation):
                absent = cessation.absent(sharp.time, *z["p"][2:])
                drive[:, equations.RUNNING] -= SHARE * z["p"][1] * absent
        first = slice(event.opening)
        slip = float(np.polyfit(event.time[first] - event.time[0], event.values[first, 1], 1)[0])
        rest = (float(event.values[first, 0].mean()), complex(event.power[first].mean()), slip)
        tick = event.period / sharp.ticks
        outputs = equations.run(plants, drives, rest, tick, event.frequency, curves)
        return sharp.blurred(outputs[..., 2] + 1j * outputs[..., 3])

    def _tables(self, x: Array, event: Stretch) -> dict[str, Array]:
        """As a `Residual` has them."""
        nudged = [
            (test, self.z | {test: z + step})
            for test, z in self.z.items()
            for step in _NUDGE * np.eye(len(z))
        ]
        lanes = x + _NUDGE * np.eye(1 + len(x) + len(nudged), len(x), -1)
        own = [*[self.z] * (1 + len(x)), *(z for _, z in nudged)]
        plants, curves = list(map(self.unknowns.plant_at, lanes)), lanes @ self.unknowns.curves
        errors, tables = self._in_rows(self._run(plants, own, curves, event) - event.power), {}
        for test, values in (("p", errors.real), ("q", errors.imag)):
            is_used = [*[True] * len(x), *(each == test for each, _ in nudged)]
            slopes = (values[1:][is_used] - values[0]) / _NUDGE
            tables[test] = np.vstack([values[0] - np.r_[x, self.z[test]] @ slopes, slopes]).T
        return tables


@dataclass(frozen=True)
class PlantModel:
    """An `optimiser.Model`, with one flag `turned` from the record's, or with other `signs`."""

    record: Plant
    recorded: Sequence[Stretch]
    options: CalibrationOptions
    turned: str = ""
    signs: tuple[int, int] = (1, 1)
    ramp: float = 1.0  # times the record's, at which the fit starts
    is_patient: bool = False  # whether a cessation is sought only once the fit has settled
    free = (SOMEWHAT_OFF, FAR_OFF)

    def fit(self) -> Fit["PlantModel"]:
        """A slower ramp and a cessation pass for each other, so each gets the first turn.

        Simulators differ on where Kqv acts. That is no fault of the record, and so no rival.
        """
        fits = [self._among_rivals()]
        ramps = [replace(self, ramp=factor, is_patient=True) for factor in _RAMP_FACTORS]
        best = min(ramps, key=lambda each: each._error)
        if best.ramp != 1 or any(each.cessation for each in fits[0].model.events):
            fits.append(best._among_rivals())
        leader = _most_probable(fits).model
        record = self.record.changed({KQV_ALWAYS: 1 - self.record.values[KQV_ALWAYS]})
        if (other := replace(leader, record=record))._error < leader._error:
            fits.append(replace(other, turned="", signs=(1, 1))._among_rivals())
        return _most_probable(fits)

    def _among_rivals(self) -> Fit["PlantModel"]:
        """Those that play back better than it does, which few do."""
        rivals = [replace(self, turned=flag) for flag in self.record.flags]
        rivals += [replace(self, signs=signs) for signs in ((1, -1), (-1, -1))]
        better = sorted((r for r in rivals if r._error < self._error), key=lambda r: r._error)
        return fitted([self, *better], self.options.error_coherence)

    @property
    def odds(self) -> float:
        if self.signs != (1, 1):
            return _ODDS_OF_A_SIGN
        return _ODDS_OF_A_FLAG if self.turned else 1.0

    @cached_property
    def unknowns(self) -> PlantUnknowns:
        changes = {self.turned: float(not self.record.values[self.turned])} if self.turned else {}
        return PlantUnknowns(self.record.changed(changes))

    @cached_property
    def events(self) -> list[PlantEvent]:
        signed = [each.rescaled(*self.signs) for each in self.recorded]
        return [PlantEvent(self.unknowns, each, self.is_patient) for each in signed]

    @property
    def usual(self) -> list[str]:
        return [each.name for each in self.unknowns.each if each.kind == "gain"]

    @property
    def start(self) -> Array:
        return self.unknowns.vector({_RAMP: np.log(self.ramp)})

    def feasible(self, x: Array) -> Array:
        return x

    @cached_property
    def prior(self) -> Prior:
        right = self.unknowns.vector({u.name: _RIGHT[u.kind] for u in self.unknowns.each} | _HIDDEN)
        return Prior(right, [each for each in self._hypotheses() if each.root.size])

    def _hypotheses(self) -> Iterator[Hypothesis]:
        unknowns = self.unknowns
        for each in (each for each in unknowns.each if each.kind in _ODDS_ALONE):
            deviation = 1.0 if each.name == _RAMP else 0.5  # Records often keep a default ramp.
            yield unknowns.hypothesis(each.name, _ODDS_ALONE[each.kind], {each.name: deviation})
        for part in unknowns.plant.parts:
            names = [unknowns.each[k].name for k in unknowns.of(part, kinds=["parameter", "gain"])]
            yield unknowns.hypothesis(SOMEWHAT_OFF, 0.05, dict.fromkeys(names, 0.25))
            yield unknowns.hypothesis(FAR_OFF, 0.01, dict.fromkeys(names, 0.5))
        yield unknowns.hypothesis(DELAY, _ODDS_OF_AN_EXTRA, {DELAY: 0.3})
        yield unknowns.hypothesis(REACTANCE, _ODDS_OF_AN_EXTRA, {REACTANCE: 0.15})
        yield unknowns.hypothesis(
            CURVE, _ODDS_OF_AN_EXTRA, {f"curve{k}": 1 for k in range(_FUNCTIONS)}
        )

    @cached_property
    def _error(self) -> float:
        """The logarithm of the playbacks' geometric mean, at the start."""
        plant = self.unknowns.plant_at(self.start)
        errors = [each.played(plant) - each.event.power for each in self.events]
        return float(np.mean(np.log([[rms(each.real), rms(each.imag)] for each in errors])))


def _most_probable(fits: Sequence[Fit[PlantModel]]) -> Fit[PlantModel]:
    """With the prior odds of the cessations that each has adopted."""
    inflation = min(each.inflation for each in fits)
    price = -2 * np.log(_ODDS_OF_AN_EXTRA / (len(_WAITS) * len(_RAMPS)))
    counts = [sum(bool(event.cessation) for event in each.model.events) for each in fits]
    costs = [each.cost(inflation) + price * count for each, count in zip(fits, counts, strict=True)]
    return fits[int(np.argmin(costs))]
