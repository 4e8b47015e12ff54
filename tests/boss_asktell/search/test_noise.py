"""Noisy runs stop, and say early what a tolerance will cost."""

import os
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from boss_asktell import BossSampler, BossWarning, run
from boss_asktell._search.noise import Forecast

BOX = [(-6, 7), (-5, 8)]


def noisy(alpha, rng):
    return -(alpha @ alpha) / 2 + rng.normal()


@pytest.mark.slow
def test_a_run_with_an_sd_of_one_stops_near_its_forecast():
    sampler = run(BossSampler(BOX, seed=0, tolerance=0.15), noisy, 150, noise_sd=1)
    posterior = sampler.surrogate()
    assert sampler.converged
    draws = np.random.default_rng(0).normal(size=(4000, 2))
    ratios = np.exp(posterior.logpdf(draws) + (draws**2).sum(axis=1) / 2) * 2 * np.pi
    assert np.maximum(1 - ratios, 0).mean() < 0.15
    assert posterior.log_evidence == pytest.approx(np.log(2 * np.pi), abs=0.3)
    assert 0.5 < sampler.n_evaluations / Forecast.before(1, 0.15, 2).n_needed < 2


@pytest.mark.slow
def test_a_noisy_stop_in_six_dimensions_is_within_the_tolerance(targets):
    with mock.patch.dict(os.environ):  # the benchmarks set their threads on import
        from methods import to_its_stop

    trace = to_its_stop(targets["skewed_6"], 3, 600, noise_sd=0.3, tolerance=0.1)
    assert trace.final_distance < 0.1
    assert abs(trace.evidence_error) < 0.2


def told_a_student_t(df, noise):
    x = np.r_[np.linspace(-3, 3, len(noise) - 30), np.linspace(-40, 40, 30)]
    sampler = BossSampler([(-40, 40)], seed=0, tolerance=0.15)
    sampler.tell(x, stats.t.logpdf(x, df) + noise, noise_sd=1)
    return sampler


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
@pytest.mark.parametrize("df", [5, 30])
def test_noise_does_not_bias_the_evidence_through_the_warp(df):
    noise = np.random.default_rng(df).normal(size=150)
    # Mirrored noise cancels the chance error, and leaves the bias. The true value is 0.
    both = [told_a_student_t(df, sign * noise).surrogate().log_evidence for sign in (1, -1)]
    assert np.mean(both) == pytest.approx(0, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
@pytest.mark.parametrize("seed", range(20))
def test_the_estimated_errors_cover_the_true_ones_under_noise(seed):
    sampler = told_a_student_t(30, np.random.default_rng(seed).normal(size=90))
    posterior, status = sampler.surrogate(), sampler.diagnostics
    x, step = np.linspace(-40, 40, 8001, retstep=True)
    gaps = np.exp(posterior.logpdf(x[:, None])) - stats.t.pdf(x, 30)
    assert np.abs(gaps).sum() * step / 2 < status.distance_error
    assert abs(posterior.log_evidence) < status.evidence_error


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
def test_a_noisy_posterior_is_the_same_from_its_warm_start():
    posterior = told_a_student_t(5, np.random.default_rng(0).normal(size=60)).surrogate()
    assert pickle.loads(pickle.dumps(posterior)).log_evidence == posterior.log_evidence


def test_run_warns_before_it_spends_a_hopeless_budget():
    sampler = BossSampler(BOX, seed=0)
    advice = "about 2,100 evaluations.* 100 allow a tolerance of about 0.17, or .* about 0.22"
    with (
        warnings.catch_warnings(action="error", category=BossWarning),
        pytest.raises(BossWarning, match=advice),
    ):
        run(sampler, noisy, noise_sd=1)
    assert sampler.n_evaluations == 0


def test_a_spent_budget_is_not_told_just_to_evaluate_more():
    with pytest.warns(BossWarning) as caught:
        sampler = run(BossSampler(BOX, seed=0), noisy, 8, noise_sd=1)
    early, last = (str(w.message) for w in caught)
    assert "out of reach" in early
    assert "ran out" in last
    assert "would take about" in last
    assert "would take about" in sampler.diagnostics.warnings[0]
    assert "evaluations that the noise needs" in repr(sampler.diagnostics)


def test_the_first_noisy_tell_warns_once():
    sampler = BossSampler(BOX, seed=0)
    with pytest.warns(BossWarning, match="a sampler holds 2,000"):
        sampler.tell([0, 0], 0.0, noise_sd=3)
    with warnings.catch_warnings(action="error"):
        sampler.tell([1, 0], 0.0, noise_sd=3)
    assert sampler.diagnostics.evaluations_needed > 2000


@pytest.mark.parametrize(("noise_sd", "tolerance"), [(0, 0.05), (0.02, 0.05), (1, 0.15)])
def test_noise_that_can_be_afforded_raises_no_alarm(noise_sd, tolerance):
    sampler = BossSampler(BOX, seed=0, tolerance=tolerance)
    with warnings.catch_warnings(action="error"):
        sampler.tell([0, 0], 0.0, noise_sd=noise_sd)
    assert (sampler.diagnostics.evaluations_needed is None) == (noise_sd < 1)


@given(st.floats(0.1, 10), st.floats(0.01, 0.3), st.integers(1, 20))
def test_halving_the_noise_is_worth_four_times_the_evaluations(noise_sd, tolerance, dimension):
    loud, quiet = (Forecast.before(sd, tolerance, dimension) for sd in (noise_sd, noise_sd / 2))
    assert loud.n_needed == pytest.approx(4 * quiet.n_needed)
