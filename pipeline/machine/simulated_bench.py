"""The simulated side of a command on a data sheet: each machine on a test bench of its own."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.recording import Recording
from ...data.simulation.bench import Trial, in_step, runnable, simulate_trials
from ...data.simulation.bench_trials import as_table, bench_trajectories
from ...data.simulation.events import Event, ParameterChange
from ...data.simulation.inverter_bench import simulate_plant
from ...data.simulation.sensors import random_stream
from ...data.simulation.transient import Transient
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.inverter.records import Plant
from ...models.parallel import parallel_map
from ...models.plant.sheet import Sheet
from ..config import Scenario
from ..options import Training
from ..simulated_case import SimulatedCase, named_scenario

log = logging.getLogger(__name__)

_SCENARIOS = ("fault", "voltage_step", "frequency_ramp", "oscillation")


@dataclass(frozen=True)
class SimulatedBench(SimulatedCase):
    """Of the configuration's `machines`, or else of those that the recordings hold, or else all."""

    recorded: Sequence[Recording] = ()
    true_machines: Mapping[str, Sheet] | None = None  # in the scenarios, if they are not the sheets

    @cached_property
    def file(self) -> SheetFile:
        config = self.config
        if config.dynamics_file is None:
            raise InputError(f"{config.command} needs dynamics_file=FILE.dyr; add it")
        file = SheetFile.read(config.dynamics_file, config.case_file, config.frequency)
        return replace(file, stated_bases=self.stated_bases)

    @cached_property
    def stated_bases(self) -> dict[str, float]:
        """In MVA, by the channel map."""
        sites = channel_map.sites if (channel_map := self.config.read_channel_map()) else {}
        return {name.casefold(): site.base_mva for name, site in sites.items() if site.base_mva}

    @cached_property
    def plants(self) -> dict[str, Plant]:
        """The inverter plants, which only `simulate` runs."""
        wanted = set(map(str.casefold, self.config.machines or self.file.converters))
        sites = [site for site in self.file.converters if site in wanted]
        if self.config.command == "simulate" and self.config.scenario:
            return {site: self.file.plant(site) for site in sites}
        if sites and self.file.records:
            log.warning("left out %s: an inverter plant has no rotor", ", ".join(sites))
        return {}

    @cached_property
    def sheets(self) -> dict[str, Sheet]:
        if self.plants:
            wanted = self.config.machines or list(self.file.records)
            return self.file.sheets([site for site in wanted if site.casefold() not in self.plants])
        if self.config.machines or not self.recorded:
            return self.file.sheets(self.config.machines)
        return self.file.sheets_in(self.recorded)

    @property
    def has_parameters(self) -> bool:
        return True

    @cached_property
    def scenarios(self) -> list[Scenario]:
        if self.config.scenario:
            return [self.config.scenario]
        return [named_scenario(name) for name in dict.fromkeys(self.config.scenarios or _SCENARIOS)]

    def training_recordings(self, frame_rate: float) -> list[Recording]:
        given = (self.config.training, frame_rate, self.file.frequency, self.config.seed)
        jobs = [partial(training_trajectories, sheet, *given) for sheet in self.sheets.values()]
        trials = zip(*parallel_map(jobs, "simulating"), strict=True)
        return [
            Recording(as_table(self.sheets, trajectories, frame_rate), f"transient_{k:03}")
            for k, trajectories in enumerate(trials)
        ]

    def _transients(self, scenarios: Sequence[Scenario]) -> list[Transient]:
        rate, transients = self.config.frame_rate, []
        if self.config.pmus:
            raise InputError("a test bench has no buses; drop pmus=, or use a YAML case")
        machines = self.true_machines or self.sheets
        own = {site: runnable(site, s, self.file.controls(site)) for site, s in machines.items()}
        for scenario in scenarios:
            given = (scenario.duration, rate, self.file.frequency)
            jobs = [
                partial(
                    simulate_trials, sheet, [Trial(self._events(scenario, site))], *given, own[site]
                )
                for site, sheet in machines.items()
            ]
            trajectories = [trajectory for (trajectory,) in parallel_map(jobs, "simulating")]
            lost = [
                site for site, t in zip(self.sheets, trajectories, strict=True) if not in_step(t)
            ]
            failure = f"loses synchronism at {lost[0]}" if lost else None
            tables = [as_table(self.sheets, trajectories, rate)] if machines else []
            for site, plant in self.plants.items():
                trial = Trial(self._events(scenario, site))
                tables.append(simulate_plant(site, plant, trial, *given))
            table = pd.concat(tables, axis=1)
            transients.append(Transient(table.loc[:, ~table.columns.duplicated()], failure))
        return transients

    def _events(self, scenario: Scenario, site: str) -> list[Event]:
        """Every machine meets every event, but those that name another."""
        for event in scenario.events:
            is_late = isinstance(event, ParameterChange) and event.time
            if is_late or getattr(event, "machine", site) not in (*self.sheets, *self.plants):
                raise InputError(
                    f"scenario {scenario.name}: a test bench cannot apply {event};"
                    f" name one of {', '.join(self.sheets)}{', at time 0' if is_late else ''}"
                )
        return [event for event in scenario.events if getattr(event, "machine", site) == site]


def training_trajectories(
    sheet: Sheet, training: Training, frame_rate: float, frequency: float, seed: int
) -> Array:
    size = (training.transients, training.duration, frame_rate, frequency)
    return bench_trajectories(sheet, *size, random_stream(seed, "bench"))
