"""log p(y | alpha) at many alphas together, by Newton's method on the likelihood itself.

A quadratic is poor where a segment has few events, where counts have outliers, and for a break in
the noise. So each alpha gets Laplace's approximation in a few directions: those of its own columns,
and of the first fixed effects. All other effects follow as the base fit says that they would.
"""

from __future__ import annotations

from typing import Any, cast

import attrs
import numpy as np

from boss_asktell._base.types import Array

from ...lgm._likelihoods.correctable import keeps_density
from .base import solved
from .moving import Addition
from .scan import CELLS, possible

_MOST_FREED = 8  # fixed effects; the cost grows as the square of the directions
_MOST_STEPS = 40
_TOLERANCE = 0.01  # on the squared length of a step, in posterior SDs


@attrs.frozen(eq=False)
class _Problems:
    """For each of m alphas, the outputs are `origins` + z @ `directions`. z has k coordinates.

    There are one or two outputs: the predictor, and the log of each row's share of the noise.
    """

    origins: Array  # (outputs, m, n)
    directions: list[Array]  # for each output, (m, its own coordinates, n)
    precision: Array  # (m, k, k), of z's prior
    pull: Array  # (m, k): the slope of its log density at 0
    constant: Array  # (m,): that log density

    def subset(self, kept: Any) -> _Problems:
        own = self.precision[kept], self.pull[kept], self.constant[kept]
        return _Problems(self.origins[:, kept], [d[kept] for d in self.directions], *own)

    def outputs(self, z: Array) -> Array:
        parts = np.split(z[:, None], [self.directions[0].shape[1]], axis=2)
        return self.origins + [(p @ d)[:, 0] for p, d in zip(parts, self.directions, strict=False)]

    def gradient(self, z: Array, scores: Array) -> Array:
        parts = [d @ own[:, :, None] for d, own in zip(self.directions, scores, strict=True)]
        return np.asarray(self.pull + (np.hstack(parts) - self.precision @ z[:, :, None])[:, :, 0])

    def hessian(self, bends: Array) -> Array:
        """From minus the (outputs, outputs, m, n) second derivatives of the log likelihood."""
        blocks = [
            [(a * bends[i, j][:, None]) @ b.swapaxes(1, 2) for j, b in enumerate(self.directions)]
            for i, a in enumerate(self.directions)
        ]
        return np.asarray(np.block(blocks) + self.precision)


class Refit:
    def __init__(self, addition: Addition) -> None:
        self._addition, base, moving = addition, addition.base, addition.moving
        freed = np.zeros((len(base.latent), len(listed := base.listed[:_MOST_FREED])))
        freed[listed, range(len(listed))] = 1
        freed = base.solve(freed) if len(listed) else freed
        self._freed = (freed / np.sqrt(freed[listed, range(len(listed))])).T  # in the latent vector
        self._sd_prior: Any = None
        if self._has_noise:
            terms: list[Any] = [addition.fit.model.terms[effect.name] for effect in moving.of_noise]
            means = [np.zeros(t._shape[1]) if t._mean is None else t._mean for t in terms]
            self._noise_means = np.concatenate([np.empty(0), *means])
            self._noise_sds = np.sqrt(np.concatenate([np.empty(0), *(t.variance for t in terms)]))
            own = np.zeros(len(base.log_sds))
            for effect, term, mean in zip(moving.of_noise, terms, means, strict=True):
                own += term._design() @ (base.coefficients[effect.name] + mean)
            self._log_sds = base.log_sds - own
            if "likelihood.sd" in (names := base.hyperparameters.names):
                j = names.index("likelihood.sd")
                self._sd_prior = base.hyperparameters.priors[j]
                self._log_sds += own.mean()
                self._sd_theta = base.theta[j] - 2 * own.mean()
        assert addition.alpha is not None
        with np.errstate(all="ignore"):
            here, self._theta_slopes = self._solved(addition.alpha[None])
        self._constant = addition.fit.log_marginal_likelihood - here[0]

    @property
    def _has_noise(self) -> bool:
        return self._addition.moving.plan.variation is not None

    @staticmethod
    def suits(likelihood: Any) -> bool:
        """Whether its rows can be scored at many predictors together."""
        return keeps_density(likelihood, "_kernel")

    def _problems(self, alphas: Array) -> _Problems:
        addition, base, (m, _) = self._addition, self._addition.base, alphas.shape
        columns = addition.map.T @ addition.columns(alphas).swapaxes(1, 2)
        k, n = columns.shape[1:]
        moves = -base.solve(base.weighted.T @ columns.reshape(-1, n).T).T.reshape(m, k, -1)
        moves = np.hstack([np.broadcast_to(self._freed, (m, *self._freed.shape)), moves])
        flat, k = moves.reshape(m * moves.shape[1], -1), moves.shape[1] - 1
        directions = (base.design @ flat.T).T.reshape(m, k + 1, n)
        directions[:, len(self._freed) :] += columns
        moves[:, -1] += base.latent  # the last column has the coefficient 1
        both = moves @ (base.prior @ flat.T).T.reshape(moves.shape).swapaxes(1, 2)
        origins, every = [base.predictor + directions[:, -1]], [directions[:, :-1]]
        is_standard = [0] * len(self._freed) + [1] * (k - len(self._freed))
        if self._has_noise:
            own = np.zeros((m, 0, n))
            if addition.moving.of_noise:
                own = addition.moving.noise_batch(alphas).swapaxes(1, 2)
            origins.append(self._log_sds + self._noise_means @ own)
            level = np.ones((m, int(self._sd_prior is not None), n))
            every.append(np.hstack([own * self._noise_sds[:, None], level]))
            is_standard += [1] * own.shape[1] + [0] * level.shape[1]
        precision, pull = np.tile(np.diag(1.0 * np.array(is_standard)), (m, 1, 1)), both[:, :k, k]
        precision[:, :k, :k] += both[:, :k, :k]
        pull = -np.pad(pull, ((0, 0), (0, len(is_standard) - k)))
        return _Problems(np.array(origins), every, precision, pull, -both[:, k, k] / 2)

    def _sd_terms(self, z: Array) -> Array:
        """(3, m): the log prior of the noise's level, which is z's last; its slope and bend."""
        if self._sd_prior is None:
            return np.zeros((3, len(z)))
        step = 0.01
        low, here, high = (
            self._sd_prior._log_density(self._sd_theta - 2 * (z[:, -1] + move))
            for move in (-step, 0, step)
        )
        return np.array([here, (high - low) / (2 * step), (2 * here - low - high) / step**2])

    def _scored(self, problems: _Problems, z: Array) -> tuple[Array, Array, Array]:
        """The log joint, and the likelihood's derivatives by row."""
        outputs, base = problems.outputs(z), self._addition.base
        likelihood: Any = base.likelihood
        if self._has_noise:
            by_row = base.values | {"sd": base.values["sd"] * np.exp(outputs[1])}
            values, scores, bends = likelihood._with_own_sds(outputs[0], **by_row)
        else:
            values, scores, bends = likelihood._kernel(outputs[0], slice(None), **base.values)
            values, scores, bends = values.sum(axis=-1), scores[None], bends[None, None]
        prior = ((problems.pull - (problems.precision @ z[:, :, None])[:, :, 0] / 2) * z).sum(
            axis=1
        )
        return possible(values + prior + problems.constant + self._sd_terms(z)[0]), scores, bends

    def _newton(self, problems: _Problems, z: Array, scores: Array, bends: Array) -> Any:
        """Each step, its squared length in SDs, and the log determinant of the curvature."""
        gradient, hessian = problems.gradient(z, scores), problems.hessian(bends)
        _, slope, bend = self._sd_terms(z)
        gradient[:, -1] += slope
        hessian[:, -1, -1] += bend
        sizes, matrices = np.abs(hessian.diagonal(0, 1, 2)), hessian.transpose(1, 2, 0).copy()
        steps, log_dets = solved(matrices, gradient.T)
        if (bad := (matrices.diagonal() < 1e-13 * sizes).any(axis=1)).any():
            # Away from the mode it may be indefinite. Each row's positive diagonal then serves.
            plain = np.abs(bends[:, :, bad]) * np.eye(len(bends))[:, :, None, None]
            matrices = problems.subset(bad).hessian(plain).transpose(1, 2, 0).copy()
            steps[:, bad], log_dets[bad] = solved(matrices, gradient[bad].T)
        return steps.T, (steps.T * gradient).sum(axis=1), log_dets

    def _start(self, problems: _Problems) -> Array:
        """The top of the base's quadratic, unless that overshoots so far that 0 is better."""
        base, zero = self._addition.base, np.zeros(problems.pull.shape)
        if self._has_noise:
            return zero
        moved = problems.origins - base.predictor
        bends = np.broadcast_to(base.curvature, (1, *moved.shape))
        top = self._newton(problems, zero, base.residual - base.curvature * moved, bends)[0]
        is_better = self._scored(problems, top)[0] > self._scored(problems, zero)[0]
        return np.asarray(top * is_better[:, None])

    def _slopes_in_theta(self, problems: _Problems, z: Array) -> Array:
        """(m, s): of the log likelihood, in its own hyperparameters, but for a constant."""
        base, step = self._addition.base, 1e-4
        own, likelihood = base.hyperparameters, cast(Any, base.likelihood)
        slopes = np.zeros((len(z), len(base.theta)))
        if own.indices(None) and not self._has_noise:
            eta, moves = problems.outputs(z)[0], step * np.eye(len(base.theta))[own.indices(None)]
            here, *moved = (
                likelihood._kernel(eta, slice(None), **own.values(None, base.theta + move))[0].sum(
                    -1
                )
                for move in (0, *moves)
            )
            slopes[:, own.indices(None)] = np.transpose(moved - here) / step
        return slopes

    def _log_evidences(self, alphas: Array) -> Array:
        """With what a step in the hyperparameters would gain, as far as one step can tell."""
        values, slopes = self._solved(alphas)
        whitened = (slopes - self._theta_slopes) @ self._addition.fit._nodes.roots[0]
        most = 3.0  # in log units
        return np.asarray(values - most * np.expm1(-(whitened**2).sum(axis=1) / (2 * most)))

    def _solved(self, alphas: Array) -> tuple[Array, Array]:
        """Laplace's approximation at the base's hyperparameters, and its slopes in them."""
        every = problems = self._problems(alphas)
        z, found, places = (
            self._start(problems),
            np.full(len(alphas), -np.inf),
            np.arange(len(alphas)),
        )
        steps, modes, heights = np.zeros(z.shape), z.copy(), found.copy()
        for _ in range(_MOST_STEPS):
            values, scores, bends = self._scored(problems, z + steps)
            ahead, lengths, log_dets = self._newton(problems, z + steps, scores, bends)
            rose = (values > heights) & np.isfinite(lengths)
            is_done = rose & (lengths < _TOLERANCE)
            found[places[rose]] = (values + (np.minimum(lengths, 1) - log_dets) / 2)[rose]
            z, heights = z + steps * rose[:, None], np.where(rose, values, heights)
            steps = np.where(rose[:, None], ahead, 0.3 * steps)
            modes[places] = z
            if not (going := ~is_done & np.isfinite(heights)).any():
                break
            if not going.all():
                problems, places = problems.subset(going), places[going]
                z, steps, heights = z[going], steps[going], heights[going]
        return found, self._slopes_in_theta(every, modes)

    def __call__(self, alphas: Array) -> Array:
        width = len(self._addition.base.residual) * (len(self._addition.map) + len(self._freed) + 1)
        size = max(CELLS // 2 // width, 1)
        with np.errstate(all="ignore"):
            parts = [self._log_evidences(alphas[i : i + size]) for i in range(0, len(alphas), size)]
        return possible(np.concatenate(parts) + self._constant)
