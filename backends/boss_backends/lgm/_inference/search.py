"""Find the modes of the hyperparameters' posterior."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy.linalg import lapack

from boss_asktell._base.progress import tick
from boss_asktell._base.types import Array

from .protocol import Conditional, Derivatives, Engine, LogJoint

FLAT = 0.01  # the least curvature used: an SD of 10 in theta, or a factor of 150 in an SD
NEGLIGIBLE = 7.0  # a mode this far below the heaviest in log mass is left out
# On the squared distance to a mode in SDs. Three nodes about a centre this near lose 10^-4,
# and a search to the tolerance leaves the evidence smooth in alpha.
_NEAR, _TOLERANCE = 0.1, 1e-4
_CONVERGED, _ROUGH = 1e-3, 2e-3  # the latter is as near as a rough gradient can lead


@attrs.frozen(eq=False)
class Mode:
    at: Conditional
    curvature: Array  # (s, s), minus the Hessian of log_joint
    slopes: Derivatives
    converged: bool

    @property
    def theta(self) -> Array:
        return self.at.theta

    @property
    def log_joint(self) -> float:
        return self.at.log_joint

    @property
    def latent(self) -> Array:
        return self.at.mode

    @cached_property
    def root(self) -> Array:
        """The lower Cholesky factor of the *inverse* curvature, made positive definite."""
        values, axes = np.linalg.eigh(self.curvature)
        return np.linalg.cholesky((axes / np.maximum(np.abs(values), FLAT)) @ axes.T)

    @property
    def log_mass(self) -> float:
        """By Laplace's method, less a constant."""
        return self.log_joint + float(np.log(self.root.diagonal()).sum())

    def guess(self, theta: Array) -> Array:
        """The (m, p) latent modes at (m, s) thetas."""
        return _predict(self.latent, self.slopes, theta - self.theta) + np.zeros((len(theta), 1))

    def holds(self, at: Conditional, gradient: Array, move: Array) -> bool:
        """Whether a search is in this mode's basin: lower, and near or about to step there."""
        offset = at.theta - self.theta
        now, after = (abs(float(v @ self.curvature @ v)) for v in (offset, offset + move))
        heading_in = now < 9 and -float(gradient @ offset) > now / 3
        return at.log_joint <= self.log_joint + 1e-6 and (min(now, after) < 1 or heading_in)


def _predict(latent: Array, slopes: Derivatives, move: Array) -> Array:
    """The latent mode after a move in theta. It saturates either way, so a long move is damped."""
    return latent if slopes.drift is None else latent + 2 * np.tanh(move / 2) @ slopes.drift.T


def attempt(
    engine: LogJoint,
    theta: Array,
    start: Array | None,
    variances: Array | None = None,
    *,
    slack: float = 0.0,
) -> Conditional | None:
    """The fit at theta, or None where it is numerically out of reach even from a cold start."""
    found = None
    tick()
    if engine.layout.hyperparameters.is_in_reach(theta):
        for guess in (start, None) if start is not None else (None,):
            try:
                fit = engine.condition(
                    theta, guess, None if guess is None else variances, slack=slack
                )
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(fit.log_joint):
                found = fit
                if fit.converged:
                    break
    return found


def _newton_move(gradient: Array, curvature: Array) -> Array:
    """Newton's step, kept uphill, and short along each axis of the curvature."""
    values, axes, _ = lapack.dsyev(curvature)
    along = gradient @ axes
    max_move = 3.0
    return np.asarray(axes @ (along / np.maximum(np.abs(values), np.abs(along) / max_move + 1e-12)))


def _advance(
    engine: LogJoint, at: Conditional, slopes: Derivatives, move: Array
) -> Conditional | None:
    give = 0.02 if at.is_rough or at.variances is not None else 1e-5  # as a corrected one is
    for _ in range(12):
        trial = attempt(engine, at.theta + move, _predict(at.mode, slopes, move), at.variances)
        # A step this short is judged by the gradient, which rounding harms less than the value.
        if trial is not None and trial.log_joint > at.log_joint - give * (
            move @ slopes.gradient < max(give, 1e-3)
        ):
            return trial
        move = move / 3
    return None


def _measure_curvature(
    engine: LogJoint, at: Conditional, slopes: Derivatives, guess: Array
) -> Array:
    """By central differences of the gradient, a tenth of an SD either way.

    A rough gradient is worth only one side.
    """
    columns = []
    for axis, step in zip(
        np.eye(len(guess)), np.minimum(0.1 / np.sqrt(guess.diagonal()), 0.05), strict=True
    ):
        ahead, *behind = (
            engine.slopes(
                engine.condition(at.theta + move, _predict(at.mode, slopes, move), at.variances)
            ).gradient
            for move in (step * axis, -step * axis)[: 2 - at.is_rough]
        )
        columns.append(
            (behind[0] - ahead) / (2 * step) if behind else (slopes.gradient - ahead) / step
        )
    return np.asarray((np.array(columns) + np.array(columns).T) / 2)


def ascend(
    engine: LogJoint,
    at: Conditional,
    known: list[Mode],
    tolerance: float = 1e-7,
    *,
    curvature: Array | None = None,
    may_resume: bool = False,
) -> Mode | None:
    """Climb to a mode; None if it is one of those known. Newton's method, or BFGS if need be.

    `curvature` is a guess to start from. If it `may_resume`, it does so once from the measured one.
    """
    if not len(at.theta):
        return Mode(at, np.empty((0, 0)), Derivatives(at.theta, np.empty((0, 0)), True), True)
    slopes, gain = engine.slopes(at), np.inf
    tolerance, converged = (_ROUGH, _NEAR) if at.is_rough else (tolerance, _CONVERGED)
    curvature = slopes.curvature if curvature is None else curvature
    max_steps = 100
    for _ in range(max_steps):
        move = _newton_move(slopes.gradient, curvature)
        if any(mode.holds(at, slopes.gradient, move) for mode in known):
            return None
        gain = float(move @ slopes.gradient)
        if gain < tolerance or (ahead := _advance(engine, at, slopes, move)) is None:
            break
        new = engine.slopes(ahead)
        step, change = ahead.theta - at.theta, slopes.gradient - new.gradient
        if new.exact or np.abs(step).max() > 1.5:
            curvature = new.curvature
        elif step @ change > 1e-3 * (expected := step @ curvature @ step):
            pushed = curvature @ step
            curvature = (
                curvature
                + np.outer(change, change) / (step @ change)
                - np.outer(pushed, pushed) / expected
            )
        else:
            curvature = curvature / 2
        at, slopes = ahead, new
    if not slopes.exact:
        seemed_there = gain < tolerance
        curvature = _measure_curvature(engine, at, slopes, curvature)
        gain = float(_newton_move(slopes.gradient, curvature) @ slopes.gradient)
        if seemed_there and gain >= converged and may_resume:  # the guess was too steep
            return ascend(engine, at, known, tolerance, curvature=curvature)
    return Mode(at, curvature, slopes, gain < converged)


def _refine(engine: Engine, rough: Mode, known: list[Mode], k: int) -> Mode | None:
    """From a mode of the engine's pilot."""
    if (at := attempt(engine, rough.theta, rough.latent)) is None:
        return None
    slopes = (
        engine.slopes(at) if len(at.theta) else attrs.evolve(rough.slopes, variances=at.variances)
    )
    if np.sum((slopes.gradient @ rough.root) ** 2) < _NEAR * (k > 2):
        return Mode(at, rough.curvature, slopes, rough.converged)
    return ascend(engine, at, known, _TOLERANCE, curvature=rough.curvature, may_resume=True)


def find_modes(engine: Engine, starts: list[Array], k: int) -> list[Mode]:
    """The modes reached from the starts, heaviest first, as centres for rules of k nodes."""
    if engine.pilot is engine:
        return _explore(engine, starts, 1e-7)
    modes: list[Mode] = []
    for rough in (found := _explore(engine.pilot, starts, _TOLERANCE)):
        matters = rough.log_mass >= found[0].log_mass - 3 * NEGLIGIBLE
        if matters and (mode := _refine(engine, rough, modes, k)):
            modes.append(mode)
    if not modes:
        raise np.linalg.LinAlgError(
            "The corrected fit failed. Use firmer priors, or pass approximation='laplace'."
        )
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _explore(engine: LogJoint, starts: list[Array], tolerance: float) -> list[Mode]:
    modes: list[Mode] = []

    def search(theta: Array) -> None:
        at = attempt(engine, theta, modes[0].latent if modes else None)
        if (
            at is not None
            and (mode := ascend(engine, at, modes, tolerance, may_resume=True)) is not None
        ):
            modes.append(mode)

    for theta in starts:
        search(theta)
    if not modes:
        try:
            engine.condition(starts[0])
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                f"The fit failed at every start: {error}. Rescale the covariates."
            ) from error
        raise np.linalg.LinAlgError(
            "The fit is not finite at any start. Rescale the data or the priors."
        )
    # A term that the data leave to its prior may have another mode, where it does another's job.
    best = max(modes, key=lambda mode: mode.log_mass)
    sizes = engine.layout.hyperparameters.term_sds()
    idle = sizes & (best.curvature.diagonal() < 1)
    switch_on = 8.0  # in theta: an SD 55 times as large
    for j in np.flatnonzero(idle):
        search(best.theta + switch_on * ((sizes & ~idle) / 2 - np.eye(len(sizes))[j]))
    return sorted(modes, key=lambda mode: -mode.log_mass)
