"""The simulated side of a command: its case, its test scenarios and its training set."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pandas as pd
from hydra import compose
from hydra.errors import MissingConfigException
from omegaconf import OmegaConf

from ..data.andes_simulator import AndesSimulator, bundled_files
from ..data.cases import case_path, load_case
from ..data.events import Fault, LoadChange, Switch
from ..data.recording import Recording
from ..data.schema import validate
from ..data.sensors import Noise, sense
from ..data.simulate import GridSimulator
from ..data.text import require_file
from ..data.training_set import generic_events, training_set
from ..data.transient import Simulator
from ..models.errors import InputError
from ..models.grid import Grid
from ..models.network import Network
from .cache import Cache, fingerprint
from .config import Config, Scenario

log = logging.getLogger(__name__)

_ANDES_CASES = {"andes14": "ieee14/ieee14"}
_GENERIC_DURATION = 10.0  # s


@dataclass(frozen=True)
class Study:
    """Each part is made when it is first asked for, so a command pays only for what it uses."""

    config: Config

    @cached_property
    def files(self) -> tuple[Path, ...]:
        """The case's file, and its dynamics file if it has one."""
        config = self.config
        if config.case_file is None:
            if config.dynamics_file:
                raise InputError("dynamics_file= goes with a RAW case; give case_file= too")
            name = config.case.name
            return bundled_files(_ANDES_CASES[name]) if name in _ANDES_CASES else (case_path(name),)
        files = tuple(filter(None, (config.case_file, config.dynamics_file)))
        for file in files:
            require_file(file)
        return files

    @cached_property
    def key(self) -> str:
        return fingerprint(file.read_bytes() for file in self.files)

    @cached_property
    def grid(self) -> Grid:
        if not self.has_parameters:
            raise InputError(
                "the physics filters need a YAML case's machines; with a DYR file,"
                " use gp_ukf, gp_ukf_network or no_filter"
            )
        return load_case(self.files[0])

    @cached_property
    def network(self) -> Network:
        return load_case(self.files[0]).network

    @property
    def has_parameters(self) -> bool:
        return len(self.files) == 1

    @cached_property
    def simulator(self) -> Simulator:
        return GridSimulator(self.grid) if self.has_parameters else AndesSimulator(*self.files)

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """The test scenarios: those asked for, or else the case's own."""
        if self.config.scenario:
            chosen = [self.config.scenario]
        elif self.config.scenarios:
            chosen = [named_scenario(name) for name in dict.fromkeys(self.config.scenarios)]
        else:
            return self._standard_scenarios
        for scenario in chosen:
            self._require_fit(scenario)
        return chosen

    def noise_in(self, scenario: Scenario) -> Noise:
        return self.config.noise.plus(scenario.noise)

    def exact(self, scenarios: Sequence[Scenario]) -> list[pd.DataFrame]:
        """Each scenario's recording before any sensor."""
        compute = partial(_simulate_scenarios, self.simulator, scenarios, self.config.frame_rate)
        inputs = (self.key, scenarios, self.config.frame_rate)
        return Cache(self.config.cache).get("simulating the scenarios", inputs, compute)

    def test_recordings(self) -> dict[str, Recording]:
        return {
            scenario.name: Recording(
                sense(exact, self.noise_in(scenario), self.config.seed, f"test/{scenario.name}"),
                f"scenario {scenario.name}",
            )
            for scenario, exact in zip(self.scenarios, self.exact(self.scenarios), strict=True)
        }

    def training_recordings(self, frame_rate: float) -> list[Recording]:
        """Exact recordings, none with an event of the tested or the case's own scenarios."""
        config, scenarios = self.config, [*self._standard_scenarios, *self.scenarios]
        held_out = sorted({event for scenario in scenarios for event in scenario.events}, key=repr)
        size = (config.training.transients, config.training.duration, frame_rate, config.seed)
        compute = partial(training_set, self.simulator, held_out, *size)
        inputs = (self.key, held_out, size)
        transients = Cache(config.cache).get("simulating the training set", inputs, compute)
        return [Recording(frames, f"transient_{k:03}") for k, frames in enumerate(transients)]

    @cached_property
    def _standard_scenarios(self) -> list[Scenario]:
        """The case's scenarios, or generic ones if they name places that this grid lacks."""
        scenarios, network = map(named_scenario, self.config.case.scenarios), self.simulator.network
        try:
            return [self._require_fit(scenario) for scenario in list(scenarios)]
        except _Misfit:
            return [
                Scenario(name=name, duration=_GENERIC_DURATION, events=events)
                for name, events in generic_events(network).items()
            ]

    def _require_fit(self, scenario: Scenario) -> Scenario:
        network, sites = self.simulator.network, self.simulator.sites
        try:
            for event in scenario.events:
                if isinstance(event, Switch):
                    network.branch_index(event.line)
                elif isinstance(event, Fault | LoadChange):
                    network.bus_index(event.bus)
                elif event.machine not in sites:
                    raise InputError(f"the case has no {event.machine}; use {', '.join(sites)}")
        except InputError as error:
            raise _Misfit(f"scenario {scenario.name}: {error}") from None
        return scenario


class _Misfit(InputError):
    """A scenario names a place that the case lacks."""


def named_scenario(name: str) -> Scenario:
    """An option of Hydra's `scenario` group, which `--config-dir` can add to."""
    try:
        content = compose(config_name=f"scenario/{name}").scenario
    except MissingConfigException:
        raise InputError(
            f"there is no scenario {name}; `phasorlens run --help` lists them"
        ) from None
    return validate(Scenario, OmegaConf.to_container(content, resolve=True), f"scenario {name}")


def _simulate_scenarios(
    simulator: Simulator, scenarios: Sequence[Scenario], frame_rate: float
) -> list[pd.DataFrame]:
    recordings = {}
    for duration in {scenario.duration for scenario in scenarios}:
        batch = [scenario for scenario in scenarios if scenario.duration == duration]
        runs = [(simulator.network, scenario.events) for scenario in batch]
        for scenario, result in zip(
            batch, simulator.simulate(runs, duration, frame_rate), strict=True
        ):
            recordings[scenario.name] = result.require(f"scenario {scenario.name}")
    return [recordings[scenario.name] for scenario in scenarios]
