"""Sensor noise: what a simulated sensor adds, and what an estimator assumes."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import NonNegativeFloat

from ...models.errors import InputError
from ..files.schema import Schema
from ..recordings.channels import MEASURED, split

Quantity = Literal["v_mag", "v_ang", "p", "q", "i_mag", "i_ang", "pm", "vf"]

_EXACT = 1e-5  # what is assumed of exact readings, which still meet rounding and a model's error


class Noise(Schema):
    """Standard deviations in pu or rad. A channel's beats its quantity's, which beats `sigma`.

    The default is a PMU's 45 dB, and None means exact readings.
    `channels` maps a site to its quantities.
    """

    sigma: NonNegativeFloat | None = 0.0056
    quantities: dict[Quantity, NonNegativeFloat | None] = {}
    channels: dict[str, dict[Quantity, NonNegativeFloat]] = {}

    def stated(self, channel: str) -> float | None:
        site, quantity = split(channel)
        own: Mapping[Any, float] = self.channels.get(site, {})
        shared: Mapping[Any, float | None] = self.quantities
        level = own.get(quantity, shared.get(quantity))
        return self.sigma if level is None else level

    def of(self, channel: str) -> float:
        return self.stated(channel) or 0.0

    def assumed(self, channel: str) -> float:
        return self.of(channel) or _EXACT

    def require_sites_in(self, channels: Iterable[str], source: str) -> None:
        sites = {split(channel)[0].casefold() for channel in channels}
        if absent := [site for site in self.channels if site.casefold() not in sites]:
            raise InputError(f"noise.channels names {absent[0]}, which {source} lacks; correct it")

    def plus(self, channels: dict[str, dict[Quantity, float]]) -> "Noise":
        """This noise, with a further independent one on some channels."""
        merged = {site: dict(levels) for site, levels in self.channels.items()}
        for site, levels in channels.items():
            for quantity, sigma in levels.items():
                total = float(np.hypot(sigma, self.of(f"{site}.{quantity}")))
                merged.setdefault(site, {})[quantity] = total
        return self.model_copy(update={"channels": merged})


def sense(exact: pd.DataFrame, noise: Noise, seed: int, name: str) -> pd.DataFrame:
    """The recording as sensors give it. The draws depend on seed, name and channel alone."""
    columns = dict(exact.items())
    for channel in exact.columns:
        if split(channel)[1] in MEASURED:
            rng = random_stream(seed, f"{name}/{channel}")
            columns[channel] = exact[channel] + noise.of(channel) * rng.standard_normal(len(exact))
    return pd.DataFrame(columns)


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator of its own for each purpose, so that no two share their draws."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])
