import zlib

import numpy as np
import pytest
from scipy import stats

from boss_asktell import BossSampler, BossWarning, run
from helpers import bell, quietly, slow
from rounds import in_rounds


@pytest.mark.parametrize(
    ("name", "seed"),
    [("mgh09", 1), *(slow(name, 0) for name in ("rat43", "gauss3", "mixture", "kilpisjarvi"))],
)
def test_no_look_rests_on_an_invented_peak(shared, name, seed):
    found = in_rounds(name, 32, seed, looks=True)
    assert (found.relapses, found.phantoms, found.is_wrong) == (0, 0, False)
    assert found.is_stopped


@pytest.mark.parametrize("seed", range(3))
def test_an_early_evidence_is_neither_far_too_high_nor_sure(seed):
    """A Student t in raw units, whose tails a quadratic takes for the foot of a huge peak."""
    exact = stats.multivariate_t([3, -2, 1], [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 0.2]], df=30)
    sampler = BossSampler([(-60, 40)] * 3, seed=seed)
    for _ in range(3):
        sampler.tell(batch := sampler.ask(16), exact.logpdf(batch))
        posterior = quietly(sampler.surrogate)
        assert posterior.log_evidence < 5
        assert abs(posterior.log_evidence) < 3 * posterior.diagnostics.evidence_error + 0.05


@pytest.mark.slow
def test_large_batches_stop_in_few_rounds(shared):
    runs = [in_rounds(name, 32, seed) for name in ("hmm", "enso_wide") for seed in range(3)]
    assert not any(found.is_wrong for found in runs)
    assert stats.gmean([found.rounds for found in runs]) < 5.5


def test_the_known_mass_is_resolved_before_the_search_ends(capsys):
    box = [(-8, 9), (-9, 8)]
    early = run(BossSampler(box, seed=0), bell, callback=lambda s: s.diagnostics.resolved)
    assert not early.converged
    with pytest.warns(BossWarning, match="known is resolved, but other modes"):
        posterior = early.surrogate()
    assert posterior.sd == pytest.approx([1, 1], abs=0.02)
    assert "known mass resolved" in posterior.summary().splitlines()[0]
    assert run(early, bell, progress=True).converged
    assert "known mass resolved" in capsys.readouterr().err


@pytest.mark.parametrize(("sd", "seed"), [slow(0.4, 0), slow(0.4, 1), slow(1.5, 2)])
def test_undeclared_noise_is_measured_and_named(sd, seed):
    def jittered(alpha):
        return bell(alpha) + np.random.default_rng([seed, zlib.crc32(alpha.tobytes())]).normal(
            0, sd
        )

    with pytest.warns(BossWarning) as caught:
        sampler = run(BossSampler([(-8, 9), (-9, 8)], seed=seed), jittered, 90 if sd < 1 else 150)
    assert any("undeclared noise" in (text := str(w.message)) and "rtol" in text for w in caught)
    assert sampler.diagnostics.measured_noise == pytest.approx(sd, rel=0.35)
    assert sampler.diagnostics.evaluations_needed > 100
    assert quietly(sampler.surrogate).sd == pytest.approx([1, 1], abs=0.2)
