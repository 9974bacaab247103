"""An inverter plant's verdicts and its written record, by the one rule."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....filters.gaussian import Array
from ...inverter import equations
from ...inverter.records import CONTROLLER, DELAY, DESCRIBED, INVERTER, REACTANCE, Plant
from ...plant.unit import NO_RECORD
from ..decisions.finding import RESPONSE, Belief, Quantity
from ..decisions.record import CALIBRATED, UNCONFIRMED, Estimate, folds_of, rounded, written
from ..decisions.verdicts import PLAYBACK, SIGNS, Verdict, of_a_part, of_a_playback
from ..evidence.playback import Played
from ..evidence.priors import SOMEWHAT_OFF
from ..evidence.unknowns import MACHINE_SIZE, RECORDED
from ..inference.error_model import LEVEL
from ..inference.optimiser import Fit
from .evidence import DIP, SHARE, PlantEvent, PlantModel, PlantUnknowns

_LEAST_DELAY = 0.05  # s
_LEAST_CURVE = 0.01  # pu of q, in RMS over the voltages that were met
_LEAST_REACTANCE = 0.03  # pu
_LEAST_DEVIATION = 0.02  # relative: what a PMU's window and thresholds leave


@dataclass(frozen=True)
class PlantFinding(Belief):
    fit: Fit[PlantModel]

    @property
    def unknowns(self) -> PlantUnknowns:
        return self.fit.model.unknowns

    @cached_property
    def quantities(self) -> dict[str, list[Quantity]]:
        """Its gains, and the error of its powers beside their swing."""
        unknowns, found, options = self.unknowns, {}, self.options
        residuals = [each for event in self.fit.residuals for each in event.values()]
        slopes = np.concatenate([each.table[:, 1 : each.shared] for each in residuals])
        swing = np.sqrt(np.mean([np.var(each.power) for each in self.fit.model.recorded]) / 2)
        allowed = np.hypot(options.misfit_share * swing, options.least_swing) * len(slopes) ** 0.5
        for part in unknowns.plant.parts:
            is_own = np.isin(
                np.arange(len(unknowns.each)), unknowns.of(part, kinds=["parameter", "gain"])
            )
            response = np.linalg.qr(slopes * is_own, mode="r") / allowed
            gains = [unknowns.each[k].name for k in unknowns.of(part, kinds=["gain"])]
            found[part] = [self.scalar(n, np.log1p(options.gain_tolerance), True) for n in gains]
            found[part].append(Quantity(RESPONSE, response, True))
        return found

    def playbacks(self, plant: Plant) -> list[Played]:
        recorded, events = self.fit.model.recorded, self.fit.model.events
        return [
            Played(
                event,
                ~event.switching & ~event.bridged,
                PlantEvent(self.unknowns, event, z=own.z).played(plant),
            )
            for event, own in zip(recorded, events, strict=True)
        ]

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """Of each part and of the playback. What the record lacks is a misfit."""
        verdicts = {CONTROLLER: Verdict("not_tested", NO_RECORD)}
        for part in self.quantities:
            kind, reason = of_a_part(self, part)
            named = [(chance, words) for own, chance, words in self._named() if own == part]
            proven = [words for chance, words in named if chance > self.options.confidence]
            suspected = [f"perhaps {w}" for chance, w in named if chance > 0.5 and w not in proven]
            if proven and self.fit.is_settled:
                kind, reason = (
                    "misfit",
                    "; ".join([*proven, *([reason] if kind == "misfit" else [])]),
                )
            elif kind == "fits" and suspected:
                kind = "too_quiet"
            verdicts[part] = Verdict(kind, "; ".join([reason, *suspected]))
        kind, reason = verdicts.pop(INVERTER)
        deepest = min(DIP, *(each.values[:, 0].min() for each in self.fit.model.recorded))
        inverter = Verdict(kind, f"{reason}; dips below {deepest:.2f} pu are not_tested")
        return {INVERTER: inverter} | verdicts | {PLAYBACK: self._of_the_playback()}

    def record(self) -> tuple[Plant, Mapping[str, Estimate], dict[str, str]]:
        """The plant that is written, what is known of its parameters, and each part's outcome."""
        unknowns, posterior, model = self.unknowns, self.posterior, self.fit.model
        misfits = [part for part in self.quantities if self.verdicts[part].kind == "misfit"]
        own = unknowns.of(*misfits, kinds=["parameter", "gain"]) if model.signs == (1, 1) else []
        changing = [k for k in own if posterior.doubted[0, k]]
        x = written(self, changing, posterior.likelihood)
        changing = [k for k in changing if abs(x[k]) > posterior.prior.deviations[k]]
        is_better = not changing or self._predicts_better(changing)
        x = x * np.isin(np.arange(len(x)), changing) * is_better
        values = {n: unknowns.plant_at(x).values[n] for n in unknowns.plant.acting}
        if model.turned and self.fit.chance > self.options.confidence:
            values[model.turned] = unknowns.plant.values[model.turned]
        plant = model.record.changed(rounded(values, model.record.values))
        changed = {n.partition(".")[0] for n in values if values[n] != model.record.values[n]}
        kept = {"misfit": "no values of its record fit" if is_better else UNCONFIRMED}
        kept |= {"fits": "no parameter needs a change", "too_quiet": "the events prove no change"}
        outcomes = {
            part: CALIBRATED if part in changed else kept[self.verdicts[part].kind]
            for part in self.quantities
        }
        return plant, self._estimates(x), outcomes

    def _estimates(self, x: Array) -> dict[str, Estimate]:
        unknowns, posteriors = (
            self.unknowns,
            (self.posterior, self.posterior.supposing([SOMEWHAT_OFF])),
        )
        deviations = np.sqrt(np.max([each.spread_about(x).diagonal() for each in posteriors], 0))
        widest = np.maximum(deviations, np.sqrt(self.all_free.components[1][0].diagonal()))
        is_fine = widest * unknowns.sizes < self.options.determined_share * MACHINE_SIZE
        is_fine &= self.fit.is_settled and self.fit.chance > self.options.confidence
        deviations = np.hypot(deviations * unknowns.sizes, _LEAST_DEVIATION)
        return {
            each.name: Estimate(float(deviations[k]), bool(is_fine[k]) and each.kind != "limit")
            for k, each in enumerate(unknowns.each)
            if each.kind in RECORDED
        }

    def _predicts_better(self, changing: list[int]) -> bool:
        """The events, each with values that were fitted without it. A lone one is not left out."""
        gain, everything = 0.0, list(range(len(self.fit.residuals)))
        for fold in folds_of(self) or [everything]:
            likelihood = self.fit.likelihood(fold if fold != everything else ())
            new, old = (written(self, each, likelihood) for each in (changing, ()))
            left_out = [each for k in fold for each in self.fit.residuals[k].values()]
            gain += sum(each.cost(old) - each.cost(new) for each in left_out)
        return gain > 0

    def _named(self) -> Iterator[tuple[str, float, str]]:
        """What no value of a parameter could mend: each one's part, its chance, and its words."""
        model, unknowns = self.fit.model, self.unknowns
        if model.signs != (1, 1):
            yield INVERTER, self.fit.chance, SIGNS[model.signs]
        if model.turned:
            value, about = unknowns.plant.values[model.turned], DESCRIBED[model.turned].description
            words = f"{model.turned} should be {value:g} ({about})"
            yield model.turned.partition(".")[0], self.fit.chance, words
        if DELAY in unknowns.places:
            chance = self.chance_beyond([self.scalar(DELAY, _LEAST_DELAY)])
            yield (
                CONTROLLER,
                chance,
                f"it has a delay of {self.value(DELAY):.2f} s, which no record holds",
            )
        chance = self.chance_beyond([self.scalar(REACTANCE, _LEAST_REACTANCE)])
        words = f"a reactance of {self.value(REACTANCE):.2f} pu before the meter is left out"
        yield INVERTER, chance, f"{words}; give it as the channel map's transformer"
        voltages = np.concatenate([each.values[:, 0] for each in model.recorded])
        low, high = np.quantile(voltages[voltages > DIP], [0.002, 0.998]).clip(
            *equations.KNOTS[[0, -1]]
        )
        met = np.array(
            [np.interp(np.linspace(low, high, 9), equations.KNOTS, f) for f in unknowns.curves]
        ).T
        curve = Quantity("", (met - met.mean(axis=0)) / (_LEAST_CURVE * len(met) ** 0.5))
        rise = (met[-1] - met[0]) @ self.posterior.mean
        words = (
            f"it has a volt-var curve: q changes by {rise:.2f} pu from {low:.2f} to {high:.2f} pu"
        )
        yield INVERTER, self.chance_beyond([curve]), words
        if ceasing := [each for each in model.events if each.cessation]:
            share = SHARE * np.median([each.z["p"][1] for each in ceasing])
            depth = max(each.event.values[:, 0].min() for each in ceasing)
            trips = all(each.cessation and each.cessation.returns == np.inf for each in ceasing)
            verb = "trip" if trips else "cease for a while"
            yield (
                INVERTER,
                1.0,
                f"{100 * share:.0f} % of the inverters {verb} in a dip to {depth:.2f} pu",
            )

    def _of_the_playback(self) -> Verdict:
        """That of its worst event."""
        found, played = [], self.playbacks(self.fit.model.record)
        for playback, residuals in zip(played, self.fit.residuals, strict=True):
            p = residuals["p"]
            wander = np.exp(p.log_scales[1]) * np.sqrt(p.errors.sources[1, :, LEVEL].sum())
            excuse = (
                "the available power wanders"
                if wander > playback.size_of(playback.error) / 2
                else ""
            )
            if playback.event.values[:, 0].min() < DIP:
                excuse = "a dip's thresholds are crossed between frames, and integrators keep that"
            if not playback.event.starts_at_rest:
                excuse = "the plant does not start at rest"
            found.append(of_a_playback(playback, self.options, excuse))
        return max(found)[-1]
