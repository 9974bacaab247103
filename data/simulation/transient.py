"""What every simulator takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ...models.grid.network import Network
from .events import Event

Run = tuple[Network, Sequence[Event]]  # an operating point, and what happens from there

NO_REST = "cannot start at rest"  # the operating point's fault, not the events'
_SENSIBLE = {"omega": (0.85, 1.15), "v_mag": (0.0, 1.6)}
_PASSING = 0.02  # of a transient's frames


@dataclass(frozen=True)
class Transient:
    """A recording of exact channels and true states, and what went wrong in it, if anything."""

    recording: pd.DataFrame
    failure: str | None = None

    @classmethod
    def checked(cls, recording: pd.DataFrame) -> Self:
        """A simulation's result, failed if it blew up, lost synchronism or left all sense."""
        blown = ~np.isfinite(recording.to_numpy()).all(axis=1)
        blow_up = f"blows up at {recording.time[np.argmax(blown)]:.2f} s" if blown.any() else None
        return cls(
            recording, lost_synchronism(recording[~blown]) or blow_up or _senseless(recording)
        )

    def require(self, name: str) -> pd.DataFrame:
        if self.failure:
            remedy = (
                "check its data and its limits"
                if self.failure.startswith(NO_REST)
                else "make its events milder"
            )
            raise InputError(f"{name} {self.failure}; {remedy}")
        return self.recording


def _senseless(recording: pd.DataFrame) -> str | None:
    """A machine's channel that stays beyond what protection would allow, in words."""
    for quantity, (low, high) in _SENSIBLE.items():
        values = recording.filter(regex=rf"\.{quantity}$")
        for name, share in ((values < low) | (values > high)).mean().items():
            if share > _PASSING:
                return f"takes {name} beyond {low:g} to {high:g} pu"
    return None


def lost_synchronism(recording: pd.DataFrame) -> str | None:
    """When two rotors have slipped half a turn against each other, in words, if they ever do."""
    angles = recording.filter(regex=r"\.delta$").dropna()
    relative = np.unwrap(angles.sub(angles.iloc[:, 0], axis=0), axis=0)
    slipped = np.ptp(relative - relative[:1], axis=1) > np.pi
    if not slipped.any():
        return None
    return f"loses synchronism at {recording.time[angles.index[np.argmax(slipped)]]:.2f} s"


class Simulator(Protocol):
    @property
    def network(self) -> Network: ...

    @property
    def sites(self) -> tuple[str, ...]:
        """The machines' names."""

    def can_start(self, network: Network) -> bool:
        """Whether the grid can rest at this operating point."""

    def simulate(self, runs: Sequence[Run], duration: float, frame_rate: float) -> list[Transient]:
        """One transient a run, each from rest."""
