"""What a test would settle before it is run: the one rule, on the posterior that it would leave.

The test is taken to come out as the present posterior expects, with errors of their typical sizes.
"""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....filters.gaussian import Array
from ..evidence.events import Stretch
from ..evidence.unit import AS_RECORDED, UnitModel
from ..inference.likelihood import pooled
from ..inference.optimiser import Fit
from ..inference.posterior import Posterior
from .finding import Finding
from .record import estimates_of
from .verdicts import of_a_part

_MARGIN = 0.7  # on a test's precision, since its noise will not average out as is expected


def open_questions(finding: Finding) -> list[str]:
    """The parts that are too quiet, and the main parameters that are not determined."""
    estimates = estimates_of(finding, finding.posterior.mean)
    quiet = [part for part in finding.quantities if of_a_part(finding, part).kind == "too_quiet"]
    return quiet + [name for name in finding.main_parameters if not estimates[name].is_determined]


@dataclass(frozen=True)
class Foresight:
    """`tests` are simulated from the unit's records. Each is known by its stretches' source."""

    finding: Finding
    tests: Sequence[Stretch]

    def settled_by(self, sources: Collection[str]) -> set[str]:
        """Those of the open questions that these tests would close together."""
        fit, expected = copy(self._fit), self._by_name(self.finding.posterior.mean)
        others = [k for k, each in enumerate(self.tests) if each.source not in sources]
        slopes = _MARGIN * fit.likelihood(others)[:, 1:]
        both = pooled([self._known, np.c_[-slopes @ expected, slopes]])
        free = fit.model.prior.named(fit.model.free)
        fit.posterior, fit.is_settled = Posterior.of(fit.model.prior, both, [free], 0), True
        after = Finding(fit)
        asked = {*after.quantities, *after.main_parameters} & set(self._questions)
        return asked - set(open_questions(after))

    @cached_property
    def _questions(self) -> list[str]:
        return open_questions(self.finding)

    @cached_property
    def _fit(self) -> Fit[UnitModel]:
        model = UnitModel(self.finding.fit.model.unit, self.tests, AS_RECORDED)
        fit = Fit(model, self.finding.fit.coherence, model.start)
        fit.advance()  # which finds each test's steps
        fit.residuals = [
            {test: replace(own, log_scales=0 * own.log_scales) for test, own in each.items()}
            for each in fit.residuals
        ]
        return fit

    @cached_property
    def _shared(self) -> Mapping[int, int]:
        """The places of the present unknowns among the tests'. The GPs' functions differ."""
        present, tested = self.finding.unknowns, self._fit.model.unknowns
        apart = [*present.saturation("d"), *present.saturation("q")]
        places = {k: name for name, k in present.places.items() if k not in apart}
        return {k: tested.places[name] for k, name in places.items() if name in tested.places}

    def _by_name(self, values: Array) -> Array:
        placed = np.zeros((*values.shape[:-1], len(self._fit.x)))
        placed[..., list(self._shared.values())] = values[..., list(self._shared)]
        return placed

    @cached_property
    def _known(self) -> Array:
        """The present likelihood, with what the tests do not share integrated out."""
        value, slopes = np.hsplit(self.finding.posterior.likelihood, [1])
        own = np.delete(slopes, list(self._shared), axis=1)
        root = np.linalg.cholesky(np.eye(len(own)) + own @ own.T)
        return np.linalg.solve(root, np.c_[value, self._by_name(slopes)])
