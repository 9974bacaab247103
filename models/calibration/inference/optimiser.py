"""The one optimiser: Gauss-Newton steps towards the posterior's mean.

Each round linearises every residual, lets each say how large its errors are, and weighs the
hypotheses on the straight lines. What no unknown can reach by small steps, such as a reversed sign,
is a `Model` of its own, and the models are weighed.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.special import softmax

from ....filters.gaussian import Array
from .alternatives import Alternatives, most_probable
from .likelihood import Residual, inflation, likelihood_of, pooled, regressed
from .posterior import Holding, Posterior, Prior

_MOST_ROUNDS = 14
_FIRST_SCALINGS = 3  # before the first step, when the errors' sizes are still unknown
_SCORING_STEPS = 2
_LONGEST_STEP = 2.0  # in an unknown's typical size
_SETTLED = 0.25  # likewise: over so short a step the straight lines hold
_LEAST_SHARE = 0.1  # of a step
_HOPELESS = 40.0  # in −2·log of the probability, behind the leading model
_BREADTH = 10  # runners-up among the sets of hypotheses, around which more are sought
_MOST_ADOPTED = 4  # alternatives, in one search of one event
_ODDS_OF_USUAL, _ODDS_OF_FREE = 0.2, 0.02  # in that search: a usual error, and any at all


class Event(Protocol):
    """It keeps each test's own unknowns and log scales from one linearisation to the next.

    The events of a `group` share their model's error.
    """

    @property
    def group(self) -> Hashable: ...
    def linearised(self, x: Array) -> dict[str, Residual]: ...
    def keep(self, test: str, own: Array, log_scales: Array) -> None: ...
    def alternatives(self, test: str) -> list[Alternatives]: ...
    def adopt(self, test: str, label: Any, own: Array) -> None: ...


class Model(Protocol):
    """`usual` names the likeliest errors. Under `free`, every parameter may be far off."""

    @property
    def events(self) -> Sequence[Event]: ...
    @property
    def prior(self) -> Prior: ...
    @property
    def usual(self) -> Collection[str]: ...
    @property
    def free(self) -> Collection[str]: ...
    @property
    def odds(self) -> float: ...
    @property
    def start(self) -> Array: ...
    def feasible(self, x: Array) -> Array: ...


M = TypeVar("M", bound=Model)


@dataclass
class Fit(Generic[M]):
    """One model's, as of its latest round. `chance` is that of the model among its rivals."""

    model: M
    coherence: float
    x: Array
    residuals: list[dict[str, Residual]] = field(default_factory=list)
    posterior: Posterior = field(init=False)
    rounds: int = 0
    is_settled: bool = False
    chance: float = 1.0
    _share: float = 1.0
    _step: Array | None = None

    def advance(self) -> None:
        """One round."""
        start = self.x
        if self._step is not None:
            self.x = self.x + self._share * self._step
        self.residuals = [event.linearised(self.x) for event in self.model.events]
        if not self.rounds:
            self._adopt()
        for _ in range(1 if self.rounds else _FIRST_SCALINGS):
            self._rescale()
        starts = [self._holding, self.model.prior.named(self.model.free)]
        self.posterior = Posterior.of(self.model.prior, self.likelihood(), starts, 0)
        self.rounds += 1
        step = self.model.feasible(self.posterior.mean) - self.x
        deviations = np.sqrt(self.posterior.spread_about(self.posterior.mean).diagonal())
        relaxed = self._relaxed(step)
        # Where whole steps zigzag about x, two relaxed ones in a row show that it has arrived.
        reach = np.maximum(_SETTLED, deviations / 2)
        moves = np.abs(step) * relaxed + np.abs(self.x - start) * (relaxed < 1)
        is_short = (np.minimum(np.abs(step), moves) < reach).all()
        self._share = min(relaxed, _LONGEST_STEP / max(np.abs(step).max(), _SETTLED))
        self._step = step
        for event, residuals in zip(self.model.events, self.residuals, strict=True):
            for test, each in residuals.items():
                event.keep(test, each.own_given(self.x + self._share * step), each.log_scales)
        self.is_settled = is_short and self.rounds > 1 and not self._adopt()

    def likelihood(self, without: Collection[int] = ()) -> Array:
        """Of all the events, or of all but those at these places."""
        tables = [likelihood_of(each, self.coherence) for each in self._groups(without).values()]
        return pooled([np.zeros((1, 1 + len(self.x))), *tables])

    @property
    def inflation(self) -> float:
        return float(np.mean([inflation(each, self.coherence) for each in self._groups().values()]))

    def cost(self, inflation: float) -> float:
        """−2·log of the model's odds and evidence, with its residuals tempered by this factor."""
        mean = self.posterior.mean
        misfit = sum(each.cost(mean) for event in self.residuals for each in event.values())
        occam = self.posterior.cost - np.sum((self.posterior.likelihood @ np.r_[1, mean]) ** 2)
        return float(misfit / inflation + occam - 2 * np.log(self.model.odds))

    @property
    def _holding(self) -> Holding:
        return self.posterior.sets[0] if self.rounds else frozenset()

    def _groups(self, without: Collection[int] = ()) -> Mapping[Hashable, list[Residual]]:
        groups: dict[Hashable, list[Residual]] = {}
        for k, (event, residuals) in enumerate(zip(self.model.events, self.residuals, strict=True)):
            for test, each in residuals.items() if k not in without else ():
                groups.setdefault((event.group, test), []).append(each)
        return groups

    @property
    def _free_deviations(self) -> Array:
        """Of a prior under which no change of the shared unknowns is taken for anything else."""
        return np.maximum(self.model.prior.deviations, 1.0)

    def _rescale(self) -> None:
        """The errors are what no parameters explain, whichever of them may be wrong."""
        rows = np.concatenate([each.rows for event in self.residuals for each in event.values()])
        corrected = [likelihood_of(each, 0.0) for each in self._groups().values()]
        mean = regressed(np.concatenate(corrected), self._free_deviations)[0]
        root = regressed(rows, self._free_deviations)[1]
        self.residuals = [
            {test: each.rescaled(mean, root, _SCORING_STEPS) for test, each in event.items()}
            for event in self.residuals
        ]

    def _adopt(self) -> bool:
        """Each alternative that its event makes probable, and whether there was any."""
        prior, adopted = self.model.prior, False
        usual = {1.0: prior.given(()), _ODDS_OF_USUAL: prior.given(prior.named(self.model.usual))}
        for k, event in enumerate(self.model.events):
            # The other events limit what wrong parameters could explain in this one.
            others = self.likelihood([k] if self.rounds else range(len(self.residuals)))
            free = regressed(others, self._free_deviations)
            given = (usual | {_ODDS_OF_FREE: free}, self.coherence)
            for test in self.residuals[k]:
                for _ in range(_MOST_ADOPTED):
                    tried = event.alternatives(test)
                    if not (
                        found := tried and most_probable(self.residuals[k][test], tried, *given)
                    ):
                        break
                    event.adopt(test, *found)
                    self.residuals[k], adopted = event.linearised(self.x), True
        return adopted

    def _relaxed(self, step: Array) -> float:
        """Irons and Tuck's secant rule. The weights move with x, so whole steps can zigzag."""
        if self._step is None:
            return 1.0
        change = step - self._step
        best = -self._share * (self._step @ change) / max(change @ change, 1e-300)
        return float(np.clip(best, _LEAST_SHARE, 1.0)) if best > 0 else 1.0


def fitted(models: Sequence[M], coherence: float) -> Fit[M]:
    """The most probable model's fit. Each after the first is given up once it is far behind."""
    fits: list[Fit[M]] = []
    for model in models:
        fits.append(fit := Fit(model, coherence, model.start))
        while not fit.is_settled and fit.rounds < _MOST_ROUNDS:
            fit.advance()
            least = min(each.inflation for each in fits)
            costs = np.array([each.cost(least) for each in fits])
            if costs[-1] > costs.min() + _HOPELESS:
                break
    best = fits[int(costs.argmin())]
    best.chance, rough = float(softmax(-costs / 2).max()), best.posterior
    best.posterior = Posterior.of(rough.prior, rough.likelihood, rough.sets, _BREADTH)
    return best
