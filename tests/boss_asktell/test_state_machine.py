import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from boss_asktell import BossSampler
from boss_asktell.testing import posteriors
from helpers import quietly

KINDS = ["unbounded", "integer", "periodic"]
PICK = st.integers(0, 100)


class Interleaving(RuleBasedStateMachine):
    """`sampler` is saved and reloaded at will; `twin` never is."""

    @initialize(known=posteriors(2) | posteriors(2, kinds=KINDS), paper=st.booleans(), seed=PICK)
    def start(self, known, paper, seed):
        strategy = "paper" if paper and set(known.kinds) == {"bounded"} else "default"
        self.known, self.options = known, {"seed": seed, "strategy": strategy} | known.options
        self.sampler, self.twin = self.both = [
            BossSampler(known.bounds, **self.options) for _ in range(2)
        ]
        self.told, self.waiting = {}, []
        self.ask(4)
        for _ in range(3):
            self.tell(0)

    @rule(n=st.integers(1, 3))
    def ask(self, n):
        points, expected = (sampler.ask(n) for sampler in self.both)
        np.testing.assert_array_equal(points, expected)
        low, high = np.transpose(self.known.bounds)
        assert ((points >= low) & (points <= high)).all()
        assert not (points[:, self.options["integer"]] % 1).any()
        for point in map(tuple, points):
            assert point not in [*self.told, *self.waiting]
            self.waiting.append(point)

    def settle(self, pick, action):
        point = self.waiting.pop(pick % len(self.waiting))
        for sampler in self.both:
            action(sampler, point)
        return point

    @precondition(lambda self: self.waiting)
    @rule(pick=PICK)
    def tell(self, pick):
        point = self.settle(pick, lambda sampler, point: sampler.tell(point, self.known(point)))
        self.told[point] = self.known(point)

    @precondition(lambda self: self.waiting)
    @rule(pick=PICK)
    def fail(self, pick):
        self.told[self.settle(pick, lambda sampler, point: sampler.fail(point, "no"))] = np.nan

    @precondition(lambda self: self.waiting)
    @rule(pick=PICK)
    def give_up(self, pick):
        self.settle(pick, BossSampler.give_up)

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.sampler.save(Path(folder, "run.json"))
            self.sampler = self.both[0] = BossSampler.load(Path(folder, "run.json"))

    @rule()
    def through_pickle(self):
        self.sampler = self.both[0] = pickle.loads(pickle.dumps(self.sampler))

    @rule()
    def the_density_integrates_to_one(self):
        posterior = quietly(self.sampler.surrogate)
        # Nodes at the marginals' quantiles find the mass however narrow it is.
        quantiles = posterior.quantile((1 - np.cos(np.linspace(0, np.pi, 150))) / 2).T
        ends = np.where(np.isinf(self.known.bounds), quantiles[:, [0, -1]], self.known.bounds)
        axes = [
            np.arange(b[0] - 1, b[1] + 2)
            if kind == "integer"
            else np.union1d(q, np.linspace(*b, 100))
            for q, b, kind in zip(quantiles, ends, self.known.kinds, strict=True)
        ]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        total = np.exp(posterior.logpdf(grid.reshape(-1, len(axes)))).reshape(grid.shape[:-1])
        for axis in axes:
            total = np.trapezoid(total, axis, axis=0)
        assert total == pytest.approx(1, abs=0.02)

    @rule(shift=st.sampled_from([-(2.0**20), 64.0]))
    def a_constant_shifts_only_the_evidence(self, shift):
        values, results = np.round(np.array(list(self.told.values())) * 1024) / 1024, []
        for constant in (0, shift):
            sampler = BossSampler(self.known.bounds, **self.options)
            sampler.tell(list(self.told), values + constant)
            results.append(quietly(sampler.surrogate))
        assert results[1].log_evidence - results[0].log_evidence == pytest.approx(shift, abs=1e-6)
        np.testing.assert_array_equal(results[0].mean, results[1].mean)

    @invariant()
    def nothing_is_lost(self):
        history = self.sampler.history
        np.testing.assert_array_equal(
            np.transpose([history[name] for name in self.sampler.names]), list(self.told)
        )
        np.testing.assert_array_equal(history["logpost"], list(self.told.values()))
        assert list(map(tuple, self.sampler.pending)) == self.waiting


TestInterleaving = pytest.mark.slow(Interleaving.TestCase)
TestInterleaving.settings = settings(max_examples=10, stateful_step_count=14)
