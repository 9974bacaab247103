"""What a record's parameter is, and those that most exciters share."""

from typing import Literal, NamedTuple


class Parameter(NamedTuple):
    """A value between `low` and `high` is usual. So is 0, which takes its block away.

    A gain is what an engineer sets, and so is the likeliest to be out of date. A limit acts only in
    a large event. A switch chooses a structure or a base, and is never fitted.
    """

    description: str
    low: float
    high: float
    unit: str = "pu"
    kind: Literal["parameter", "gain", "limit", "switch"] = "parameter"

    def is_usual(self, value: float) -> bool:
        return not value or self.kind == "switch" or self.low <= value <= self.high


def gain(description: str, low: float, high: float, unit: str = "pu") -> Parameter:
    return Parameter(description, low, high, unit, "gain")


def seconds(description: str, low: float, high: float) -> Parameter:
    return Parameter(description, low, high, "s")


def limit(description: str, low: float, high: float, unit: str = "pu") -> Parameter:
    return Parameter(description, low, high, unit, "limit")


def limits(upper: str, lower: str, of: str, most: float, unit: str = "pu") -> dict[str, Parameter]:
    return {
        upper: limit(f"upper limit of {of}", 0, most, unit),
        lower: limit(f"lower limit of {of}", -most, most, unit),
    }


def switch(description: str) -> Parameter:
    return Parameter(description, 0, 0, "", "switch")


def lead_and_lag(lead: str, lag: str, stage: str, longest: float) -> dict[str, Parameter]:
    return {
        lead: seconds(f"{stage}'s lead", 0.001, longest),
        lag: seconds(f"{stage}'s lag", 0.001, longest),
    }


OF_AN_EXCITER = {
    "tr": seconds("voltage transducer's lag", 0.001, 0.5),
    "ka": gain("regulator's gain", 1, 1000),
    "ta": seconds("regulator's lag", 0.001, 1),
    **lead_and_lag("tc", "tb", "regulator", 30),
    **limits("vimax", "vimin", "the voltage's error", 999),
    **limits("vamax", "vamin", "the amplifier", 999),
    **limits("vrmax", "vrmin", "the regulator", 999),
    "kf": Parameter("rate feedback's gain", 0.0001, 0.3, "s"),
    "tf": seconds("rate feedback's lag", 0.1, 5),
    "tf2": seconds("rate feedback's second lag", 0.001, 2),
    "kc": Parameter("rectifier's commutation drop", 0.001, 2),
    "uel": switch("where the under-excitation limiter enters"),
    "oel": switch("where the over-excitation limiter enters"),
}
OF_A_ROTATING_EXCITER = OF_AN_EXCITER | {
    "ke": Parameter("exciter's field constant", -1, 2),
    "te": seconds("exciter's time constant", 0.02, 3),
    "kd": Parameter("exciter's demagnetising factor", 0.01, 3),
    "e1": switch("voltage of the first saturation point"),
    "se1": Parameter("exciter's saturation at e1", 0.001, 3),
    "e2": switch("voltage of the second saturation point"),
    "se2": Parameter("exciter's saturation at e2", 0.001, 3),
    "vfemax": limit("upper limit of the exciter's field current", 1, 999),
    "vemin": limit("lower limit of the exciter's voltage", -99, 1),
}
