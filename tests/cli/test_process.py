"""The program as a process: pipes, signals, a full disk, and what importing it does."""

import os
import select
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import jaxqgsf as qg
from tests.cli.heater import write_model
from tests.logs.forms import FORMS, sample

PIPES = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


@pytest.fixture
def command(tmp_path):
    return [sys.executable, "-m", "jaxqgsf", "filter", write_model(tmp_path), "--method", "kalman"]


@pytest.fixture
def log(tmp_path):
    return FORMS["clean"](sample(), tmp_path)[0]


def test_each_row_is_answered_as_it_arrives_and_ctrl_c_saves_the_state(command, log, tmp_path):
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
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and b"Traceback" not in process.stderr.read()
    assert qg.FilterState.load(state).steps == 3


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
    assert "cache hit for 'jit_compiled_filter'" in again.stderr


def test_importing_changes_no_setting_and_loads_no_library_of_the_edges():
    script = """
import os, sys, chex, equinox, jax, optax
before = dict(jax.config.values), dict(os.environ)
import jaxqgsf
assert all(jax.config.values[k] == x for k, x in before[0].items()) and before[1] == os.environ
assert not {"matplotlib", "typer", "tqdm", "tomlkit", "openpyxl", "pandas"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
