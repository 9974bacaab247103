"""The table of standard controls, and a control as its record gives it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from . import (
    esac6a,
    esst3a,
    esst4b,
    expic1,
    gast,
    ggov1,
    hygov,
    iee2st,
    ieeeg1,
    ieeest,
    ieesgo,
    pid_exciters,
    power_stabilisers,
    pss2,
    rotating,
    scrx,
    st1,
    st5b,
    st6b,
    tgov1,
)
from .diagram import Diagram

DIAGRAMS: dict[str, Diagram] = {
    "SEXS": scrx.SEXS,
    "SCRX": scrx.SCRX,
    "EXST1": st1.EXST1,
    "ESST1A": st1.ESST1A,
    "ESST3A": esst3a.ESST3A,
    "ESST4B": esst4b.ESST4B,
    "ST5B": st5b.ST5B,
    "ST6B": st6b.ST6B,
    "EXPIC1": expic1.EXPIC1,
    "IEEET1": rotating.IEEET1,
    "IEEET2": rotating.IEEET2,
    "IEEEX1": rotating.IEEEX1,
    "ESDC1A": rotating.ESDC1A,
    "ESDC2A": rotating.ESDC2A,
    "EXDC1": rotating.EXDC1,
    "EXDC2": rotating.EXDC2,
    "EXAC1": rotating.EXAC1,
    "ESAC1A": rotating.ESAC1A,
    "EXAC2": rotating.EXAC2,
    "ESAC6A": esac6a.ESAC6A,
    "AC7B": pid_exciters.AC7B,
    "AC8B": pid_exciters.AC8B,
    "DC4B": pid_exciters.DC4B,
    "IEEEST": ieeest.IEEEST,
    "IEE2ST": iee2st.IEE2ST,
    "ST2CUT": iee2st.ST2CUT,
    "STAB2A": power_stabilisers.STAB2A,
    "STAB3": power_stabilisers.STAB3,
    "PSS2A": pss2.PSS2A,
    "PSS2B": pss2.PSS2B,
    "TGOV1": tgov1.TGOV1,
    "GAST": gast.GAST,
    "IEEEG1": ieeeg1.IEEEG1,
    "WSIEG1": ieeeg1.WSIEG1,
    "IEESGO": ieesgo.IEESGO,
    "HYGOV": hygov.HYGOV,
    "GGOV1": ggov1.GGOV1,
}
# What other records give a control: a turbine's base over its machine's, and a compensator's
# impedance.
FROM_ELSEWHERE = {"rating": 1.0, "rc": 0.0, "xc": 0.0}


@dataclass(frozen=True)
class Control:
    """`values` are its diagram's parameters, and any of those `FROM_ELSEWHERE`."""

    model: str
    values: Mapping[str, float]

    @classmethod
    def of(cls, model: str, *values: float) -> Self:
        """From values in the order of a DYR record."""
        return cls(model, dict(zip(DIAGRAMS[model].parameters.split(), values, strict=True)))

    @property
    def diagram(self) -> Diagram:
        return DIAGRAMS[self.model]

    def changed(self, **values: float) -> Self:
        return replace(self, values={**self.values, **values})
