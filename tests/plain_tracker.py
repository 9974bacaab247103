"""The terminal model as maps for the generic filters: what the compiled step must reproduce.

It shares the frame's plan and the machine's equations with the product, and nothing else. The
benchmarks run their peers on it too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from phasorlens.filters.compiled import in_place
from phasorlens.filters.gaussian import Gaussian, Map, choose, diagonal, square_root
from phasorlens.filters.kalman import covariance_form, without_missing
from phasorlens.filters.linearise import taylor
from phasorlens.filters.smoother import smoothed
from phasorlens.models.machine.dynamics.constants import Constants
from phasorlens.models.machine.dynamics.model import at_rest, increment
from phasorlens.models.machine.layout import (
    AXIS,
    DELTA,
    ED2,
    EQ2,
    FLUX,
    INPUT,
    LAYOUT,
    OMEGA,
    PM,
    REPORTED,
    ROTOR,
    V_ANG,
    V_MAG,
    VF,
    P,
    current_features,
    increment_features,
    rotor_voltage,
    to_power,
)
from phasorlens.models.machine.tracking.compiled_run import workspaces
from phasorlens.models.machine.tracking.frame_plan import PLAN, plan_frame
from phasorlens.models.machine.tracking.terminal import LEAST_VARIANCE, NOISES
from phasorlens.models.machine.tracking.tracker import MachineTracker
from phasorlens.models.machine.tracking.tracker_run import TrackerRun
from phasorlens.models.machine.tracking.tracker_state import TrackerState
from phasorlens.models.plant.motion import saturation_features, stator_of

N, STATOR = len(LAYOUT), slice(2, 4)
IDLE = Gaussian(np.ones(N), 1e-6 * np.eye(N))


def plainly(estimator, **changes):
    """The estimator on the plain tracker. That carries no systematic errors, and gives no ifd."""
    tracker = PlainTracker(
        estimator.tracker.model, estimator.tracker.filter, estimator.tracker.screening
    )
    return replace(estimator, tracker=replace(tracker, **changes), errors=None)


@in_place
def plan_frames(c, mean, cov, memory, plans, work, query):
    for m in range(len(plans)):
        plan_frame(c, m, mean[m], cov[m], memory[m], plans[m], work[0], query[0])


@dataclass(frozen=True)
class PlainTracker(MachineTracker):
    def run(self, state, measurements, sigma, smooth=False, correlation=0.0):
        numbers = np.full((*measurements.shape[:-1], len(REPORTED)), np.nan)
        run, steps = TrackerRun(numbers, np.zeros(measurements.shape, bool), state), []
        unseen, correlation = [], np.broadcast_to(correlation, measurements.shape)
        for k, sigmas in enumerate(np.broadcast_to(sigma, measurements.shape)):
            state, predicted, plan = self._step(state, measurements[k], sigmas, correlation[k])
            unseen.append(plan["unseen"] * plan["in_bands"][:, None] * (not smooth))
            if self.model.dynamics.machines and not smooth:
                impulse = self.model.settings.switch_seconds * state.memory["activity"][:, P - PM]
                unseen[-1][:, OMEGA] += (impulse / self.model.dynamics.machines.inertia) ** 2
            steps.append((state.belief, predicted))
            d_axis, q_axis = state.memory["inflation"].T
            misfit = np.maximum(d_axis * ~np.isnan(measurements[k, :, 1]), q_axis).clip(1)
            run.rejected[k], numbers[k, :, -1] = state.memory["rejected"], np.sqrt(misfit)
        for k, belief in enumerate(smoothed(steps) if smooth else [b for b, _ in steps]):
            run.means[k, :, :V_MAG], run.stds[k, :, :V_MAG] = (
                belief.mean[:, :V_MAG],
                np.sqrt(belief.std**2 + unseen[k])[:, :V_MAG],
            )
            correction = (belief.mean - steps[k][0].mean)[:, :V_MAG]
            run.stds[k, :, :V_MAG] = np.hypot(
                run.stds[k, :, :V_MAG], correction * correction[:, [ED2]]
            )
        numbers += 0 * numbers[..., :1]
        return run._replace(last=state)

    @cached_property
    def _constants(self):
        return Constants.of(self.model, self.screening)

    def _step(self, state, measurements, sigma, correlation):
        plan, memory = np.zeros(state.memory.shape, PLAN), state.memory.copy()
        plan["measurements"], plan["sigma"], plan["correlation"] = measurements, sigma, correlation
        mean, cov = (np.array(part, order="C") for part in (state.belief.mean, state.belief.cov))
        plan_frames(self._constants, mean, cov, memory, plan, *workspaces()[1:3])
        running, starting, settings = plan["running"], plan["starting"], self.model.settings
        maps = Maps(self.model, plan, state.belief.cov)
        # Idle machines go through the motions on a harmless state.
        last = state.belief if running.all() else choose(running, state.belief, IDLE)
        prior = predicted = self.filter.predict(last, Map(maps.advance, noises=NOISES))
        if starting.any():
            values = np.nan_to_num(plan["measurements"][:, 2:], nan=1.0)
            terminal = Gaussian(values, diagonal(plan["sigma"][:, 2:] ** 2))
            prior = choose(starting, self.filter.predict(terminal, Map(maps.start)), prior)
        returning, first = plan["returning"], prior.mean.copy()
        turned = returning * plan["angle_jump"] / prior.cov[:, DELTA, DELTA]
        first += turned[:, None] * prior.cov[:, DELTA]
        gate = Gate(settings, to_power(rotor_voltage(first)))
        wanted = np.c_[plan["measurements"][:, :2], np.zeros((len(plan), 2))]
        posterior = self.filter.update(
            prior, Map(maps.observe), wanted, gate if settings.misfit_rate else None
        )
        squares = gate.squares
        if returning.any():
            gate = Gate(settings, gate.axes)
            found = most_probable(prior, first, Map(maps.observe), wanted, gate)
            posterior = choose(returning, found, posterior)
            squares = np.where(returning[:, None], gate.squares, squares)
        if settings.misfit_rate:
            growth = 1 + settings.misfit_rate * (squares / settings.misfit_tolerance - 1)
            memory["inflation"] = (plan["inflation"] * growth.clip(max=10)).clip(
                settings.least_inflation, 1e8
            )
        if starting.any() or not running.all():
            posterior = choose(running | starting, posterior, self.initial(()).belief)
            cross = predicted.cross * (running & ~starting)[:, None, None]
            predicted = replace(predicted, cross=cross)
        return TrackerState(posterior, memory), predicted, plan


def most_probable(prior, first, observation, wanted, gate):
    """An iterated EKF's update that begins at the state `first`."""
    root, centre = square_root(prior.cov), first
    for _ in range(8):
        linear = taylor(observation, centre, root)
        linear, innovation = without_missing(*gate(linear, wanted - linear.mean))
        away = np.linalg.solve(root, (centre - prior.mean)[..., None])[..., 0]
        step, factor = covariance_form(linear, innovation + np.matvec(linear.jacobian, away), N)
        centre = prior.mean + np.matvec(root, step)
    return Gaussian(centre, root @ factor @ factor.mT @ root.mT)


class Gate:
    """Adds noise to the stator equations until their first innovations are within the gate."""

    def __init__(self, settings, axes):
        self.settings, self.axes, self.added, self.squares = settings, axes, None, None

    def __call__(self, linear, innovation):
        if self.added is None:
            cov = linear.cov[..., STATOR, STATOR]
            variances = np.sum((self.axes @ cov) * self.axes, axis=-1)
            self.squares = np.nan_to_num(
                np.matvec(self.axes, innovation[..., STATOR]) ** 2 / variances
            )
            missed = innovation[..., STATOR]
            joint = np.vecdot(missed, np.linalg.solve(cov, missed[..., None])[..., 0])
            excess = self.squares.max(axis=-1) / self.settings.misfit_gate
            excess = np.fmax(excess, joint / self.settings.joint_gate).clip(1) - 1
            self.added = np.zeros_like(linear.noise)
            self.added[..., STATOR, STATOR] = excess[..., None, None] * cov
        return replace(linear, noise=linear.noise + self.added), innovation


class Maps:
    """Of one frame. Each takes points (m, s, n)."""

    def __init__(self, model, plan, last_cov):
        self.model, self.dynamics, self.plan, self.last_cov = model, model.dynamics, plan, last_cov

    def widening(self):
        """What a gap or a start adds to a step's noise."""
        plan, settings = self.plan, self.model.settings
        cov, returning = diagonal(plan["unseen"]), plan["returning"]
        cov[:, DELTA, OMEGA] = cov[:, OMEGA, DELTA] = plan["unseen_cross"]
        cov[:, DELTA, DELTA] += returning * settings.unseen_angle**2
        cov *= plan["widening"][:, None, None]
        cov[:, DELTA, DELTA] += returning * plan["angle_jump"] ** 2
        doubt = plan["doubt"] * self.model.stretch
        for i, share in ((PM, settings.recovery_pm), (VF, settings.recovery_vf)):
            cov[:, i, i] += doubt * share**2 * self.dynamics.start_cov[:, i, i]
        fading = ~returning * doubt * settings.fading_rate / self.dynamics.frame_rate
        cov[:, :V_MAG, :V_MAG] += fading[:, None, None] * self.last_cov[:, :V_MAG, :V_MAG]
        return cov

    @property
    def machines(self):
        return self.dynamics.machines.select((slice(None), None))

    def increment(self, features, length=1.0):
        mean, variance = (length * x for x in self.dynamics.increment_gp.predict(features))
        if self.dynamics.on_equations:
            x, period = np.moveaxis(features, -1, 0), length / self.dynamics.frame_rate
            for m, steps in enumerate(self.dynamics.steps):
                machine, lost = self.machines.select(m), self.lost(m, x[1:5, m], *x[7:9, m])
                mean[m] += increment(machine, x[:5, m], x[5:, m], lost, period, steps).T
        return mean, variance

    def lost(self, m, flux, vd, vq):
        gps = (self.dynamics.saturation_d, self.dynamics.saturation_q)
        if gps[0] is None:
            return 0 * flux[2:]
        x = np.transpose(
            saturation_features(flux, stator_of(self.machines.select(m), flux, vd, vq))
        )
        return flux[2:] * [gp.select([m]).predict(x[None])[0].ravel() for gp in gps]

    def current(self, features):
        mean, variance = self.dynamics.current_gp.predict(features)
        if self.dynamics.on_equations:
            x = np.moveaxis(features, -1, 0)
            mean += np.stack(stator_of(self.machines, x[:4], x[4], x[5])[2:], axis=-1)
        return mean, variance

    def start(self, points):
        gp, terminal = self.dynamics.start_gp, points[..., [0, 2, 3]]
        guess = gp.predict(terminal)[0] if gp else at_rest(self.machines, terminal)
        state, cov = np.concatenate([guess, points], axis=-1), np.zeros((len(points), N, N))
        state[..., DELTA] += state[..., V_ANG]
        cov[:, :V_MAG, :V_MAG] = self.dynamics.start_cov + LEAST_VARIANCE * np.eye(V_MAG)
        return state, cov + self.widening()

    def advance(self, points):
        model, plan, settings = self.model, self.plan, self.model.settings
        before, noises, turn = points[..., :N], points[..., N:], model.turn
        after = before.copy()
        after[..., [DELTA, V_ANG]] += turn * (before[..., OMEGA, None] - 1)
        terminal = plan["terminal"][:, None] + plan["carried"][:, None] * before[..., V_MAG:]
        np.copyto(after[..., V_MAG:], terminal, where=plan["read"][:, None] > 0)
        after[..., V_MAG:] += plan["deviation"][:, None] * noises[..., :4]
        timing = (1 + plan["missed"]) * np.sqrt((1 - 1 / plan["jump_inflation"]) / 12)
        lateness = plan["missed"][:, None, None] / 2 + timing[:, None, None] * noises[..., 4:]
        parts = math.ceil(model.stretch - 1e-9)
        length, change, variance, foreseen = model.stretch / parts, 0.0, 0.0, 0.0
        driven = ~plan["returning"][:, None]
        if settings.accelerating_frame:
            first = increment_features(before[:, :1], after[:, :1], 0.5)
            foreseen = 0.5 * turn * model.stretch * driven * self.increment(first)[0][..., 0]
        after[..., DELTA] += foreseen
        for part in range(parts):
            features = increment_features(before, after, (part + 0.5) / parts + lateness)
            features[..., :5] += change
            step, added = self.increment(features, length)
            change, variance = (
                change + driven[..., None] * step,
                variance + driven * added,
            )
        after[..., ROTOR] += change
        after[..., DELTA] += 0.5 * turn * change[..., 0] - foreseen

        noise, inflation, change = (
            np.zeros((len(plan), N)),
            plan["inflation"][:, AXIS],
            change[:, 0],
        )
        noise[:, DELTA] = LEAST_VARIANCE
        noise[:, ROTOR] = variance * model.scales[:, [0, 1, 1, 1, 1]] ** 2 * inflation[:, ROTOR]
        noise[:, FLUX] *= plan["jump_inflation"][:, None]
        noise[:, OMEGA] += (settings.inertia_noise * change[:, 0]) ** 2
        noise[:, ROTOR] += (settings.gap_noise * plan["lacks_power"][:, None] * change) ** 2
        walk = model.stretch * self.dynamics.input_variance * model.scales[:, 3:] ** 2
        noise[:, INPUT] = walk * inflation[:, INPUT] + plan["input_step"] ** 2
        slip, period = before[:, 0, OMEGA] - 1, model.stretch / self.dynamics.frame_rate
        droop = (settings.droop_noise * slip) ** 2 * period * plan["inflation"][:, 1].clip(max=1)
        noise[:, PM] += (settings.governor_noise * change[:, 0]) ** 2 + droop
        noise[:, VF] += (settings.exciter_noise * change[:, EQ2 - OMEGA]) ** 2
        return after, diagonal(noise) + self.widening()

    def observe(self, points):
        plan, features = self.plan, current_features(points)
        current, variance = self.current(features)
        matrix = to_power(features[..., -2:])
        variance = variance + self.model.settings.least_current_variance
        variance *= (
            self.model.scales[:, 2:3] ** 2 * plan["jump_inflation"][:, None] * plan["inflation"]
        )
        cov = np.zeros((len(plan), 4, 4))
        cov[:, :2, :2] = diagonal(plan["sigma"][:, :2] ** 2)
        cov[:, STATOR, STATOR] = matrix[:, 0] @ diagonal(variance) @ matrix[:, 0].mT
        residual = np.matvec(matrix, current) - points[..., P:]
        return np.concatenate(
            [points[..., INPUT], residual], axis=-1
        ), cov + LEAST_VARIANCE * np.eye(4)
