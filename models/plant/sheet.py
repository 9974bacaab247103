"""A unit's dynamic model as its DYR record gives it, the "sheet", and the table of those models."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from . import genqec, genrou, gentpj, uncoupled
from .park import EXPONENTIAL, FLUXES_OF_ORDER, QUADRATIC, QUADRATIC_D_AXIS, Equations

_ROUND = ("td1", "td2", "tq1", "tq2", "h", "d", "xd", "xq", "xd1", "xq1", "xd2", "xl", "s10", "s12")
_SALIENT = tuple(name for name in _ROUND if name not in ("tq1", "xq1"))
_WITH_XQ2 = (*_ROUND[:-3], "xq2", *_ROUND[-3:])


@dataclass(frozen=True)
class StandardModel:
    """Its equations, and its parameters in the order of a DYR record.

    A parameter `curve` of 0 makes the saturation exponential.
    """

    equations: Equations
    parameters: tuple[str, ...]
    order: int = 6
    saturation_form: int = QUADRATIC


MODELS = {
    "GENROU": StandardModel(genrou.EQUATIONS, _ROUND),
    "GENROE": StandardModel(genrou.EQUATIONS, _ROUND, 6, EXPONENTIAL),
    "GENSAL": StandardModel(genrou.EQUATIONS, _SALIENT, 5, QUADRATIC_D_AXIS),
    "GENSAE": StandardModel(genrou.EQUATIONS, _SALIENT, 5, EXPONENTIAL),
    "GENCLS": StandardModel(uncoupled.EQUATIONS, ("h", "d"), 2),
    "GENTPF": StandardModel(gentpj.EQUATIONS, _WITH_XQ2),
    "GENTPJ1": StandardModel(gentpj.EQUATIONS, (*_WITH_XQ2, "kis")),
    "GENTPJU1": StandardModel(gentpj.EQUATIONS, (*_WITH_XQ2, "kis")),
    "GENQEC": StandardModel(genqec.EQUATIONS, ("curve", *_WITH_XQ2, "kw")),
    "GENQECU": StandardModel(genqec.EQUATIONS, ("curve", *_WITH_XQ2, "kw")),
}
# A machine that names no model has the first.
EQUATIONS = tuple(dict.fromkeys([uncoupled.EQUATIONS, *(m.equations for m in MODELS.values())]))
FOLLOWS = {"s12": "s10", "xq2": "xd2"}  # Each errs, and is fitted, in proportion to the other.
_FALLING = (("xd", "xd1", "xd2", "xl"), ("xq", "xq1", "xd2"))
IN_ORDER = (*_FALLING, ("td1", "td2"), ("tq1", "tq2"))  # each from the largest down
_MAY_BE_ZERO = ("d", "ra", "xl", "s10", "s12", "xq2")


@dataclass(frozen=True)
class Sheet:
    """`values` are the model's parameters, and what a power-flow file adds: ra, and GENCLS's xd1.

    `assumed` names any value that no file gave.
    """

    model: str
    values: Mapping[str, float]
    assumed: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        """As its model's, unless a time constant of 0 takes a round rotor's slow q winding away."""
        return 5 if self.values.get("tq1") == 0 else MODELS[self.model].order

    @property
    def fluxes(self) -> tuple[str, ...]:
        return FLUXES_OF_ORDER[self.order]

    @property
    def _q_subtransient(self) -> str:
        """Most models have one subtransient reactance for both axes, as does an xq2 of 0."""
        return "xq2" if self.values.get("xq2") else "xd2"

    def scaled(self, factors: Mapping[str, float]) -> Self:
        """The sheet with some values multiplied, and with them those that follow them."""
        factors = {name: factors.get(led, 1.0) for name, led in FOLLOWS.items()} | {**factors}
        return replace(self, values={k: v * factors.get(k, 1.0) for k, v in self.values.items()})

    def parameters(self) -> dict[str, float]:
        """A row for `Machines.of`."""
        row = {"ra": 0.0, "xl": math.nan, "s10": 0.0, "s12": 0.0, **self.values}
        row |= {"inertia": 2 * row["h"], "damping": row["d"]}
        if self.order == 2:
            row |= dict.fromkeys(("xd", "xd2", "xq"), row["xd1"])
            row |= dict.fromkeys(("td1", "td2", "tq2"), math.inf)
        if self.order < 6:
            row |= {"xq1": row["xq"], "tq1": math.inf}
        model = MODELS[self.model]
        return row | {
            "xq2": row.get("xq2") or row["xd2"],
            "saturation_form": EXPONENTIAL if row.get("curve") == 0 else model.saturation_form,
            "equations": EQUATIONS.index(model.equations),
        }

    def faults(self) -> Iterator[str]:
        """Each way in which the values are not those of a physical machine, in words."""
        absent = ("tq1", "xq1") if self.order < 6 else ()
        checked = (
            name for name in ("ra", *_WITH_XQ2) if name in self.values and name not in absent
        )
        values, last_q = {name: self.values[name] for name in checked}, self._q_subtransient
        for name, value in values.items():
            if value < 0 or (value == 0 and name not in _MAY_BE_ZERO):
                wanted = "0 or above 0" if name in _MAY_BE_ZERO else "above 0"
                yield f"{name} = {value:g} must be {wanted}"
        # Two windings' time constants have an order only if each winding has an effect.
        axes = {("td1", "td2"): ("xd", "xd1", "xd2"), ("tq1", "tq2"): ("xq", "xq1", last_q)}
        acting = [lags for lags, xs in axes.items() if len(set(map(values.get, xs))) == len(xs)]
        for chain in (_FALLING[0], ("xq", "xq1", last_q), *acting):
            for high, low in pairwise(name for name in chain if name in values):
                if values[low] > values[high]:
                    yield f"{low} = {values[low]:g} exceeds {high} = {values[high]:g}"
        for name in ("xd1", "xq1" if self.order == 6 else "xq"):
            if values.get("xl") == values.get(name, math.nan):
                yield f"xl = {values[name]:g} must be below {name}"
        if 0 < values.get("s10", 0) > values["s12"]:
            yield f"s10 = {values['s10']:g} exceeds s12 = {values['s12']:g}"


def misjudged_sheet(sheet: Sheet, error: float, rng: np.random.Generator) -> Sheet:
    """The sheet with its inertia and each axis's reactances up or down by `error`, at random."""
    d_axis, q_axis, inertia = (1 + error * rng.choice([-1, 1], 3)).tolist()
    factors = dict.fromkeys(("xd", "xd1", "xd2", "xl"), d_axis) | {"xq": q_axis, "xq1": q_axis}
    values = {n: round(v, 6) for n, v in sheet.scaled(factors | {"h": inertia}).values.items()}
    if sheet.order == 6:  # Both subtransient reactances go with the d axis.
        values["xq1"] = max(values["xq1"], values[sheet._q_subtransient])
    return replace(sheet, values=values)
