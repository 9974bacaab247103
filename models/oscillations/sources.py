"""Who forces an oscillation: one posterior over the recorded units, and anywhere else.

A unit's odds come from its controls' outputs (`witness.py`) and from the dissipating energy. A
source gives what all the rest take, while a healthy unit seldom gives any.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from ...filters.gaussian import Array
from ..parallel import blocks, parallel_map
from ..plant.sheet import MODELS, Sheet
from ..plant.unit import Controls, Part
from .detection import Oscillation
from .flows import Flow, Window
from .options import OscillationOptions
from .witness import Reading, Witness

_TYPICAL = (6.0, 0.04, 0.8, 0.06, 4.0, 0.0, 1.7, 1.5, 0.3, 0.5, 0.22, 0.15, 0.1, 0.4)  # a GENROU
_TYPICAL_DOUBT = 0.4
_UNLIKE_A_TYPICAL_ONE = 0.05  # the chance that a unit with no sheet is no such machine
_FULL_LOAD, _USUAL_LOAD = 1.2, 0.8  # pu. Beyond the first, a site's base is not its rating.
_LEAST_DOUBT = 0.03  # Even an exact sheet meets a machine that is not its model.
_STEP_UP = 0.12  # pu
_ODDS_OF_A_TRANSFORMER = 0.05
_PUMPING = -0.05  # pu of power
_ODDS_OF_REVERSED = 0.01
_ODDS_IF_PUMPING = 3.0  # likewise, for a unit that seems to
_MUCH = 0.45  # of the energy that all the other units give and take
_GIVES = {None: 0.16, "governor": 0.97, "exciter": 0.72}  # the chance of any, by what is forced
_MUCH_OF_A_SOURCE = 0.85  # the chance that what it gives is much
_MUCH_OF_A_BYSTANDER = (0.85, 0.4, 0.16, 0.06)  # likewise, by how many other units there are
_FAINT = 0.05  # of the largest swing of power at any site
_ODDS_IF_FAINT = 0.02  # that a unit is the source, over those of any other
_ODDS_OF_ANOTHER = 0.01  # source, of the same frequency
_MOST_HARMONICS = 3  # that are judged
_AT_ONCE = 25  # sites in a job; fewer would not pay for starting a worker


class Site(NamedTuple):
    """`terminal` has V, θ, p and q. A unit's p counts out of it. It may have no sheet."""

    terminal: Sequence[Array]
    base_mva: float | None
    is_unit: bool
    sheet: Sheet | None = None
    controls: Controls = Controls()
    has_rotor: bool = True


class Heard(NamedTuple):
    """A unit's log evidence, with its readings' odds: (readings, orders, none or a part forced)."""

    readings: Sequence[Reading]
    parts: Sequence[Part]
    evidence: Array


@dataclass(frozen=True)
class Suspect:
    """A unit's chance of being a source; and if it is one, each part's."""

    site: str
    chance: float
    parts: Mapping[Part, float]
    reading: Reading  # the most probable
    order: int  # of the harmonic at which it most shows

    @property
    def part(self) -> Part:
        return max(self.parts, key=self.parts.__getitem__)


@dataclass(frozen=True)
class Finding:
    """`flows` are by order and then by site, for each site with an unbroken stretch of it."""

    oscillation: Oscillation
    sites: Mapping[str, Site]
    windows: Mapping[str, Window]
    flows: Mapping[int, Mapping[str, Flow]]
    suspects: Mapping[str, Suspect]
    doubt: float
    options: OscillationOptions

    @classmethod
    def of(
        cls,
        oscillation: Oscillation,
        time: Array,
        sites: Mapping[str, Site],
        frequency: float,
        sheet_error: float,
        options: OscillationOptions,
    ) -> Self:
        orders = (1, *oscillation.harmonics[:_MOST_HARMONICS])
        windows = {
            name: window
            for name, site in sites.items()
            if (window := Window.of(time, site.terminal, frequency, oscillation))
        }
        flows = {k: {name: window.flow(k) for name, window in windows.items()} for k in orders}
        found = cls(oscillation, sites, windows, flows, {}, max(sheet_error, _LEAST_DOUBT), options)
        units = [name for name in windows if sites[name].is_unit]
        witnesses = [[found.witness(n, r) for r in _readings(flows[1][n])] for n in units]
        jobs = [partial(_heard, witnesses[block], orders) for block in blocks(len(units), _AT_ONCE)]
        heard = [each for batch in parallel_map(jobs, "judging") for each in batch]
        judged = {name: each for name, each in zip(units, heard, strict=True) if each.readings}
        return replace(found, suspects=found._weighed(judged) if judged else {})

    @property
    def sources(self) -> list[Suspect]:
        return [each for each in self.suspects.values() if each.chance > self.options.confidence]

    def control_of(self, source: Suspect) -> str:
        is_proven = source.parts[source.part] > self.options.confidence
        return source.part if is_proven and self.sites[source.site].has_rotor else "unknown"

    def energies(self, order: int = 1) -> dict[str, tuple[float, float]]:
        """With their deviations, from the largest down. They are on one base if all are known."""
        scaled = {
            name: (self._scales[name] * flow.energy, self._scales[name] * flow.energy_std)
            for name, flow in self.flows[order].items()
        }
        return dict(sorted(scaled.items(), key=lambda item: -item[1][0]))

    def witness(self, name: str, reading: Reading) -> Witness:
        """With no sheet, the unit is taken for a typical machine."""
        site, window, doubt = self.sites[name], self.windows[name], self.doubt
        if not (sheet := site.sheet):
            sheet = Sheet("GENROU", dict(zip(MODELS["GENROU"].parameters, _TYPICAL, strict=True)))
            load, doubt = float(np.abs(window.stretch.power).mean()), _TYPICAL_DOUBT
            scale = _USUAL_LOAD / load if load > _FULL_LOAD else 1.0
            window = replace(window, stretch=window.stretch.rescaled(scale, scale))
        unlike = 0.0 if site.sheet else _UNLIKE_A_TYPICAL_ONE if site.has_rotor else 1.0
        return Witness(sheet, site.controls, doubt, unlike, window, reading, self.options)

    @cached_property
    def _scales(self) -> dict[str, float]:
        bases = {name: self.sites[name].base_mva or 0.0 for name in self.windows}
        return bases if all(bases.values()) else dict.fromkeys(bases, 1.0)

    def _weighed(self, heard: Mapping[str, Heard]) -> dict[str, Suspect]:
        """A priori the source is one of these units or elsewhere, with even odds."""
        likeliest = {
            n: h.readings[logsumexp(h.evidence, (1, 2)).argmax()] for n, h in heard.items()
        }
        forced, odds = {}, []
        for name, own in heard.items():
            cases = logsumexp(own.evidence + self._of_the_energy(name, own, likeliest), axis=0)
            forced[name] = cases[:, 1:] - cases[:, :1] + np.log(self._prior(name) / len(own.parts))
            odds.append(logsumexp(forced[name]) - np.log(len(heard)))
        suspects = {}
        for (name, own), chance in zip(forced.items(), _chances(np.array(odds)), strict=True):
            shares = np.exp(own - logsumexp(own))
            parts = dict(zip(heard[name].parts, shares.sum(axis=0).tolist(), strict=True))
            # A harmonic is named only for a source that its fundamental does not show.
            shows = expit(logsumexp(own[0]) - np.log(len(heard))) > self.options.confidence
            order = 1 if shows else list(self.flows)[shares.sum(axis=1).argmax()]
            suspects[name] = Suspect(name, float(chance), parts, likeliest[name], order)
        return suspects

    def _prior(self, name: str) -> Array:
        """(orders, 1): that it shows as the source at each."""
        chances, orders = [], np.array(list(self.flows))
        for flows in self.flows.values():
            swings = {n: self._scales[n] * np.hypot(abs(f.p), abs(f.q)) for n, f in flows.items()}
            chances.append(_ODDS_IF_FAINT if swings[name] < _FAINT * max(swings.values()) else 1.0)
        return (chances / orders**2 / np.sum(1 / orders**2))[:, None]

    def _of_the_energy(self, name: str, own: Heard, likeliest: Mapping[str, Reading]) -> Array:
        """Its log likelihood, in the shape of the unit's evidence."""
        found, signs = [], np.array([reading.sign for reading in own.readings])
        giving = np.array([_GIVES[case] for case in (None, *own.parts)])
        share = np.full(len(giving), _MUCH_OF_A_SOURCE)
        share[0] = _MUCH_OF_A_BYSTANDER[min(len(likeliest), len(_MUCH_OF_A_BYSTANDER)) - 1]
        chances = np.array([1 - giving, giving * (1 - share), giving * share])
        for order in self.flows:
            energies = self.energies(order)
            others = [r.sign * energies[n][0] for n, r in likeliest.items() if n != name]
            energy, deviation = energies[name]
            gives = ndtr(signs * energy / deviation)
            much = ndtr((signs * energy - _MUCH * np.abs(others).sum()) / deviation)
            found.append(np.c_[1 - gives, gives - much, much] @ chances)
        return np.log(np.stack(found, axis=1))


def _readings(flow: Flow) -> list[Reading]:
    signs = {1: 1.0, -1: _ODDS_IF_PUMPING if flow.mean_power < _PUMPING else _ODDS_OF_REVERSED}
    reactances = {0.0: 1.0, _STEP_UP: _ODDS_OF_A_TRANSFORMER}
    return [Reading(s, x, a * b) for s, a in signs.items() for x, b in reactances.items()]


def _heard(units: Sequence[Sequence[Witness]], orders: Sequence[int]) -> list[Heard]:
    found = []
    for witnesses in units:
        usable = [each for each in witnesses if each.is_well_posed]
        evidence = [
            np.log(each.reading.odds) + [list(each.log_evidence(k).values()) for k in orders]
            for each in usable
        ]
        readings = [each.reading for each in usable]
        found.append(Heard(readings, witnesses[0].parts, np.array(evidence)))
    return found


def _chances(log_odds: Array) -> Array:
    """Each unit's, from its odds against a source elsewhere. There is one source, seldom more."""
    odds = np.exp(np.r_[log_odds, 0.0].clip(max=200))
    gains = np.log1p(_ODDS_OF_ANOTHER * odds)
    return (_ODDS_OF_ANOTHER * odds * np.exp(-gains) / -np.expm1(-gains.sum()))[:-1]
