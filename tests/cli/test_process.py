"""The program as a process: pipes, signals, a full disk, and what importing it does."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import ROOT
from tests.cli.heater import run, write_model
from tests.logs.forms import FORMS, sample

PIPES = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


@pytest.fixture
def command(tmp_path):
    return [sys.executable, "-m", "jaxqgsf", "filter", write_model(tmp_path), "--method", "kalman"]


@pytest.fixture
def log(tmp_path):
    return FORMS["clean"](sample(), tmp_path)[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_each_row_is_answered_as_it_arrives_and_a_signal_saves_the_state(
    command, log, tmp_path, number
):
    header, *rows = log.read_bytes().splitlines(True)
    state = tmp_path / "state.npz"
    # A shell's background job ignores Ctrl-C, and would pass that on to the command.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*command, "-", "--save-state", state], bufsize=0, **PIPES) as process:
        process.stdin.write(header)
        for row in rows[:3]:
            process.stdin.write(row)
            assert select.select([process.stdout], [], [], 120)[0]
            if row is rows[0]:
                assert process.stdout.readline().startswith(b"Time,near")
            assert process.stdout.readline().split(b",")[0] == row.split(b",")[0]
        process.send_signal(number)
        assert process.wait(60) == 128 + number and b"Traceback" not in process.stderr.read()
    assert qg.FilterState.load(state).steps == 3


def until(condition, *processes):
    while not condition():
        assert all(process.poll() is None for process in processes)
        time.sleep(0.05)


def test_sigterm_completes_a_live_logs_output_file(command, log, tmp_path):
    out, state = tmp_path / "out.csv", tmp_path / "state.npz"
    with started([*command, "-", "-o", out, "--save-state", state]) as process:
        process.stdin.write(b"".join(log.read_bytes().splitlines(True)[:4]))
        process.stdin.flush()
        until(lambda: any(x.read_text().count("\n") == 4 for x in tmp_path.glob(".out*")), process)
        process.terminate()
        assert process.wait(60) == 143
    assert len(out.read_text().splitlines()) == 4 and qg.FilterState.load(state).steps == 3


def test_sigterm_needs_no_help_from_the_main_thread_and_leaves_no_part_of_a_file(tmp_path):
    script = """
import sys, jax
from jaxqgsf._cli.stopping import stop_on_signals
from jaxqgsf._storage.output import atomic

class Swallowing:
    def __del__(self):
        forever = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
        forever = forever.lower(0.0).compile()
        print(flush=True)
        forever(0.0).block_until_ready()

stop_on_signals()
with atomic(sys.argv[1]):
    Swallowing()
"""
    with started([sys.executable, "-c", script, tmp_path / "out.csv"]) as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait(60) == 143
    assert not list(tmp_path.iterdir())


@contextlib.contextmanager
def started(command):
    environment = {k: x for k, x in os.environ.items() if "proxy" not in k.lower()}
    with subprocess.Popen(command, env=environment, **PIPES) as process:
        try:
            yield process
        finally:
            process.kill()


STUDY = ["montecarlo", ROOT / "configs" / "example1.toml", "--method", "kalman"]


@contextlib.contextmanager
def job(*arguments):
    """A process for each list of arguments."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxqgsf", *STUDY, "--coordinator", address, "--processes"]
    command += [str(len(arguments)), "--process-id"]
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(started([*command, str(i), *x])) for i, x in enumerate(arguments)
        ]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (["--seed", "5", "--runs", "9"], b"differ in seed, runs (100 and 9);"),
        (["--inputs", "absent.csv"], b"absent.csv"),
    ],
)
def test_processes_that_disagree_all_stop_before_any_run(tmp_path, other, message):
    with job(["--checkpoint", tmp_path], other) as processes:
        for process in processes:
            out, error = process.communicate(timeout=120)
            assert (process.returncode, out) == (1, b"") and message in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stopped", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_sigterm_to_one_process_ends_the_job_and_the_checkpoint_resumes(tmp_path, capsys, stopped):
    folder = tmp_path / "study"
    arguments = ["--runs", "2000000", "--chunk", "16", "--checkpoint", folder]
    with job(arguments, arguments) as processes:
        until(lambda: any(folder.glob("runs-0000000008-*")), *processes)
        processes[stopped].terminate()
        assert [process.wait(60) for process in processes] == [143, 143]
        assert f"process {stopped} was stopped" in processes[1 - stopped].stderr.read().decode()
    assert not list(folder.glob(".*"))
    run(capsys, *STUDY, "--checkpoint", folder, "-o", tmp_path / "resumed.npz")
    run(capsys, *STUDY, "-o", tmp_path / "whole.npz")
    resumed, whole = (qg.MonteCarloResult.load(tmp_path / f"{x}.npz") for x in ("resumed", "whole"))
    np.testing.assert_allclose(resumed["kalman"].mse, whole["kalman"].mse, 1e-9, equal_nan=False)


def test_ctrl_c_while_jax_is_imported_ends_quietly(tmp_path):
    (tmp_path / "jax.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    script = Path(sysconfig.get_path("scripts")) / "jaxqgsf"
    ended = subprocess.run([script, "demo"], env=os.environ | {"PYTHONPATH": tmp_path}, **PIPES)
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"")


def test_a_closed_pipe_ends_quietly(command, log):
    with subprocess.Popen([*command, log], **PIPES) as process:
        process.stdout.close()
        assert process.wait(120) and b"Error" not in process.stderr.read()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_one_line_and_a_repeated_command_is_not_compiled_again(command, log):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*command, log], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "jaxqgsf: the output: No space left on device\n")
    environment = os.environ | {"JAX_LOG_COMPILES": "1"}
    again = subprocess.run([*command, log], env=environment, capture_output=True, text=True)
    assert again.returncode == 0 and "Compiling" not in again.stderr


def test_the_variables_of_jax_move_the_cache_or_turn_it_off(command, log, tmp_path):
    def filtered(**variables):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)} | variables
        return subprocess.run([*command, log], env=environment, check=True, **PIPES).stdout

    moved = filtered(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "moved"))
    assert filtered(JAX_ENABLE_COMPILATION_CACHE="false") == moved
    assert list((tmp_path / "moved").glob("*.jaxqgsf")) and not (tmp_path / "jaxqgsf").exists()


def test_importing_changes_no_setting_and_loads_no_library_of_the_edges():
    script = """
import os, sys, chex, equinox, jax, optax
before = dict(jax.config.values), dict(os.environ)
from jaxqgsf import *
assert all(jax.config.values[k] == x for k, x in before[0].items()) and before[1] == os.environ
assert not {"matplotlib", "typer", "tqdm", "tomlkit", "openpyxl", "pandas"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
