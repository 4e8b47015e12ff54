"""Calling R from a test, which skips where R or a package that it names is absent."""

import functools
import shutil

import pytest

from helpers import ROOT, output_of


def rscript(*arguments, stdin=None):
    return output_of("Rscript", *arguments, input=stdin)


@functools.cache
def installed_packages():
    return set(rscript("-e", "cat(.packages(all.available = TRUE))").split())


def needs_r(*packages):
    # Checked before any skip, so that a test cannot go unrun in CI for want of its package.
    unlisted = set(packages) - set((ROOT / ".ci/r-packages").read_text().split())
    assert not unlisted, f"add {sorted(unlisted)} to .ci/r-packages"
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    if absent := set(packages) - installed_packages():
        pytest.skip(f"needs R's {', '.join(sorted(absent))}")
