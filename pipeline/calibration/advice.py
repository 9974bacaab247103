"""What to record next: the first staged test that would settle each open question of a unit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...data.simulation.bench import in_step, runnable, simulate_trials
from ...data.simulation.staged_tests import SECONDS, STAGED_TESTS
from ...models.calibration.decisions.finding import Finding
from ...models.calibration.decisions.next_test import Foresight, open_questions
from ...models.calibration.evidence.events import Stretch, find_events, steady_stretches
from ...models.machine.layout import DELTA, EQ1, V_MAG, VF
from ...models.plant.controls.diagram import Unusable
from .evidence import Machine


class Recorded(NamedTuple):
    """One of the `STAGED_TESTS`, with `vf` and any of `ifd` and `rotor_angle`."""

    test: str
    reading: str = ""

    def __str__(self) -> str:
        channels = f"vf and {self.reading}" if self.reading else "vf"
        return f"{STAGED_TESTS[self.test].description}, with {channels}"


Advice = dict[str, tuple[Recorded, ...]]  # for each open question; none if no test would settle it

_CANDIDATES = (
    *map(Recorded, STAGED_TESTS),
    Recorded("voltage_step", "ifd"),
    Recorded("voltage_step", "rotor_angle"),
)


def advice_on(machine: Machine, finding: Finding) -> Advice:
    """Where no test would do alone, it is all of them together."""
    advice: Advice = dict.fromkeys(open_questions(finding), ())
    if not advice or finding.chance_of_a_mistake > 0.5 or not finding.fit.is_settled:
        return {}
    foresight = Foresight(finding, list(_simulated(machine, finding.fit.model.recorded[0])))
    for tests in [*((each,) for each in _CANDIDATES), _CANDIDATES]:
        if not all(advice.values()):
            settled = foresight.settled_by(list(map(str, tests)))
            advice |= {question: tests for question in settled if not advice[question]}
    return advice


def in_words(advice: Advice) -> dict[str, str]:
    """The questions that each test would settle, by that test."""
    questions: dict[str, list[str]] = {}
    for question, tests in advice.items():
        words = (
            str(tests[0]) if len(tests) == 1 else "every staged test, with vf, ifd and rotor_angle"
        )
        questions.setdefault(words if tests else "no staged test would do", []).append(question)
    return {words: ", ".join(each) for words, each in questions.items()}


def _simulated(machine: Machine, like: Stretch) -> Iterator[Stretch]:
    """With this stretch's rate and noise."""
    sheet, options = machine.unit.sheet, machine.unit.options
    own = runnable(machine.site, sheet, machine.controls, warns=False)
    for candidate in _CANDIDATES:
        trial = STAGED_TESTS[candidate.test].trial
        try:
            (run,) = simulate_trials(sheet, [trial], SECONDS, 1 / like.period, like.frequency, own)
        except Unusable:
            continue
        if not in_step(run):
            continue
        time, none = like.period * np.arange(len(run)), np.zeros(len(run), bool)
        ifd = run[:, VF] - sheet.values.get("td1", 0.0) * np.gradient(run[:, EQ1], time)
        readings = {"ifd": ifd, "rotor_angle": run[:, DELTA]}
        whole = Stretch(
            str(candidate), time, np.c_[run[:, V_MAG:], run[:, VF]], like.sigma, like.frequency,
            none, readings={n: v for n, v in readings.items() if n == candidate.reading},
        ).with_probe()  # fmt: skip
        events = find_events(whole, options)
        yield from (*events, *steady_stretches(whole, events, options))
