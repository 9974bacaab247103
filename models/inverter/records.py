"""The records of a plant: its converter, its electrical controls and its plant controller."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from ..plant.controls.parameters import Parameter, gain, limit, seconds, switch

INVERTER, CONTROLLER = "inverter", "plant_controller"

_DIP = "vdip vup trv dbd1 dbd2 kqv iqh1 iql1 vref0"
_REACTIVE = "tp qmax qmin vmax vmin kqp kqi kvp kvi"
_ACTIVE = "tiq dpmax dpmin pmax pmin imax tpord"
_TABLES = " ".join(f"v{axis}{k} i{axis}{k}" for axis in "qp" for k in range(1, 5))
MODELS = {  # each one's part, and its fields in a DYR record
    "REGCA1": (
        INVERTER,
        "lvplsw tg rrpwr brkpt zerox lvpl1 volim lvpnt1 lvpnt0 iolim tfltr khv iqrmax iqrmin accel",
    ),
    "REECA1": (
        INVERTER,
        f"busr pfflag vflag qflag pflag pqflag {_DIP} iqfrz thld thld2 {_REACTIVE} vbias {_ACTIVE}"
        f" {_TABLES}",
    ),
    "REECB1": (INVERTER, f"busr pfflag vflag qflag pqflag {_DIP} {_REACTIVE} {_ACTIVE}"),
    "REPCA1": (
        CONTROLLER,
        "busr bus1 bus2 circuit vcflag refflag fflag tfltr kp ki tft tfv vfrz rc xc kc emax emin"
        " dbd1 dbd2 qmax qmin kpg kig tp fdbd1 fdbd2 femax femin pmax pmin tg ddn dup",
    ),
}
# What no record holds
KQV_ALWAYS = "inverter.kqv_always"  # whether Kqv acts outside a dip, as REECB1's does
RESISTANCE, REACTANCE = "inverter.r", "inverter.x"  # from the terminal to the meter
DELAY = "plant_controller.delay"

_DESCRIBED: dict[str, dict[str, Parameter]] = {
    INVERTER: {
        # A PMU's window hides these short lags. So, like limits, they are never judged or changed.
        "tg": limit("converter's lag", 0.005, 0.05, "s"),
        "trv": limit("voltage's filter", 0.005, 0.1, "s"),
        "tiq": limit("reactive current's lag", 0.005, 0.1, "s"),
        "rrpwr": gain("active current's fastest rise", 0.2, 20, "pu/s"),
        "kqv": gain("reactive current's gain in a dip", 0.5, 10),
        "kqp": Parameter("reactive power's proportional gain", 0.01, 5),
        "kqi": gain("reactive power's integral gain", 0.01, 20, "1/s"),
        "kvp": Parameter("voltage's proportional gain", 0.01, 20),
        "kvi": gain("voltage's integral gain", 0.1, 200, "1/s"),
        "tpord": seconds("power order's lag", 0.005, 0.5),
        "imax": limit("limit of the current", 1, 1.8),
        "lvplsw": switch("whether a low voltage limits the active current"),
        "pfflag": switch("1 holds the power factor, and 0 the reactive power"),
        "vflag": switch("1 controls the reactive power, and 0 the voltage"),
        "qflag": switch("1 has a voltage loop, and 0 none"),
        "pqflag": switch("1 gives the active current priority, and 0 the reactive"),
    },
    CONTROLLER: {
        "kp": gain("reactive loop's proportional gain", 0.01, 20),
        "ki": gain("reactive loop's integral gain", 0.01, 20, "1/s"),
        "tfv": seconds("reactive order's lag", 0.01, 3),
        "kc": gain("voltage droop", 0.005, 0.15),
        "xc": gain("line drop's reactance", 0.005, 0.2),
        "kpg": Parameter("active loop's proportional gain", 0.01, 5),
        "kig": Parameter("active loop's integral gain", 0.01, 10, "1/s"),
        "tg": seconds("active order's lag", 0.01, 1),
        "ddn": gain("frequency droop's gain, downwards", 10, 50),
        "dup": gain("frequency droop's gain, upwards", 10, 50),
        "vcflag": switch("1 compensates a line's drop, and 0 has a droop"),
        "refflag": switch("1 controls the voltage, and 0 the reactive power"),
        "fflag": switch("whether the power follows the frequency"),
    },
}
DESCRIBED = {f"{part}.{n}": about for part, own in _DESCRIBED.items() for n, about in own.items()}
_ONLY_WITH = {  # the flags under which a parameter acts
    "inverter.kqp inverter.kqi": {"inverter.qflag": 1, "inverter.vflag": 1},
    "inverter.kvp inverter.kvi": {"inverter.qflag": 1},
    "inverter.tiq": {"inverter.qflag": 0},
    "plant_controller.kc": {"plant_controller.refflag": 1, "plant_controller.vcflag": 0},
    "plant_controller.xc": {"plant_controller.refflag": 1, "plant_controller.vcflag": 1},
    " ".join(f"{CONTROLLER}.{n}" for n in ("kpg", "kig", "tg", "ddn", "dup")): {
        "plant_controller.fflag": 1
    },
}


@dataclass(frozen=True)
class Plant:
    """`values` are by part and name, as `inverter.kqv`. One that is absent is 0."""

    values: Mapping[str, float]

    @property
    def parts(self) -> tuple[str, ...]:
        return (INVERTER, CONTROLLER) if f"{CONTROLLER}.ki" in self.values else (INVERTER,)

    @property
    def flags(self) -> list[str]:
        return [n for n, about in DESCRIBED.items() if about.kind == "switch" and n in self.values]

    @property
    def acting(self) -> list[str]:
        """The described parameters that are not 0, and that no flag switches off."""
        idle = {
            name
            for names, flags in _ONLY_WITH.items()
            if any(bool(self.values.get(flag)) != wanted for flag, wanted in flags.items())
            for name in names.split()
        }
        return [n for n in DESCRIBED if self.values.get(n) and n not in (*idle, *self.flags)]

    def changed(self, values: Mapping[str, float]) -> Self:
        return replace(self, values={**self.values, **values})
