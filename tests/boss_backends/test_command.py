import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boss_asktell import BossWarning
from boss_asktell._base.programs import parse_log_posterior
from boss_backends import CommandBackend, CommandError
from helpers import is_running, quietly, wait_for


def program(code, **options):
    return CommandBackend([sys.executable, "-S", "-c", f"import os, sys\n{code}"], **options)


def printing(output):
    return program(f"sys.stdout.buffer.write({output!r})")


@pytest.mark.parametrize(
    ("output", "value"),
    [
        (b"[1] -12.3\n", -12.3),
        (b"[1] -Inf\n", -np.inf),
        (b"[1] NA\n", np.nan),
        (b" NaN", np.nan),
        (b"-nan", np.nan),
        (b"  1.0D+02\r\n\r\n", 100),
        (b" -0.25+101\n", -0.25e101),
        (b"iteration 3\n\xff\xfe caf\xe9\n50%\r-1e3\n \n", -1000),
        (b"\xef\xbb\xbf-2", -2),
    ],
)
def test_what_programs_print(output, value):
    np.testing.assert_equal(printing(output)([0.5]), value)


@pytest.mark.parametrize(
    "line",
    [
        "",
        "Inf",
        "1e999",
        "-12,3",
        "1 2",
        "[1] 1 2",
        "logpost: 3",
        "1_000",
        "2024-101",
        "-1.5-250",
        "-12.25-250",
        "٣",
    ],
)
def test_anything_else_is_no_number(line):
    assert parse_log_posterior(line) is None


def test_a_failure_quotes_the_output():
    with pytest.raises(CommandError, match=r"(?s)did not print.*-3\\ndone"):
        printing(b"-3\ndone\n")([0.5])
    with pytest.raises(CommandError, match=r"(?s)status 2.*singular fit") as caught:
        program("print(-1); sys.stderr.write('x' * 10**7 + 'singular fit'); sys.exit(2)")([0.5])
    assert len(str(caught.value)) < 2000


def test_floods_of_output():
    assert program("print('noise\\n' * 10**6, -4, '\\n' * 10**6)")([0.5]) == -4
    with pytest.raises(CommandError):
        program("print('x' + '0' * 10**6)")([0.5])


@settings(max_examples=8)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_alpha_arrives_at_full_precision(x):
    assert quietly(program("print(sys.argv[2])"), [1.0, x]) == x


def test_only_a_negative_number_avoids_the_exponent():
    cut = program("print(sys.argv[1][:32])")
    assert [cut(x) for x in (1.989e33, 1.234e-40, -1e-5)] == [1.989e33, 1.234e-40, -1e-5]
    with pytest.warns(BossWarning, match="written with 37 characters"):
        assert program("print(sys.argv[1].count('e'))")(-1.989e33) == 0


def test_what_may_be_two_numbers_is_never_read_silently():
    with pytest.warns(BossWarning, match="If it is two numbers"):
        assert parse_log_posterior(" -0.25-101") == -0.25e-101


def test_no_shell_reads_the_arguments():
    assert (
        CommandBackend(
            [sys.executable, "-S", "-c", "import sys; print(len(sys.argv[1]))", "$HOME; *"]
        )(1)
        == 8
    )


def test_a_time_out_ends_the_whole_group(tmp_path):
    backend = CommandBackend(
        ["sh", "-c", "sleep 600 & echo $! > pid; wait"], timeout=0.5, cwd=tmp_path
    )
    with pytest.raises(CommandError, match="timed out"):
        backend([0.5])
    wait_for(lambda: not is_running(int((tmp_path / "pid").read_text())), 10)


def test_thread_limits_and_variables_reach_the_program():
    code = "print(os.environ['OMP_NUM_THREADS'] + os.environ['MINE'])"
    assert program(code, threads=3, env={"MINE": "7"})([0.5]) == 37


def test_a_missing_program_is_an_immediate_error():
    with pytest.raises(FileNotFoundError, match="no-such-fitter"):
        CommandBackend(["no-such-fitter"])
    with pytest.raises(TypeError, match="must be a list"):
        CommandBackend("Rscript fit.R")
