import os

import pytest

from boss_asktell._base.memory import memory_limit
from helpers import python

pytestmark = pytest.mark.skipif(not hasattr(os, "sysconf"), reason="needs POSIX")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/job", "cpu,memory/job/memory.limit_in_bytes"),
        ("0::/elsewhere", "memory.max"),
    ],
)
def test_a_control_group_or_its_parent_sets_the_limit(tmp_path, line, file):
    for name, text in (("proc/self/cgroup", line), (f"sys/fs/cgroup/{file}", "123456")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 123456


def test_ulimit_refuses_a_formula_before_it_is_built():
    code = """
import resource, numpy as np
from boss_backends import Regression
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, -1))
try:
    Regression("y ~ C(g)", {"y": np.arange(50_000), "g": np.arange(50_000) % 2000})
except MemoryError as error:
    print(error)
"""
    assert "2,000 fixed columns needs about" in python("-c", code)
