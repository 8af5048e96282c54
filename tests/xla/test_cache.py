"""Programs that are kept between processes: never a wrong one, and never an error.

Decorating a function anew gives one that this process has not compiled, as a new process would.
"""

import contextlib
import functools
import json
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive

import jaxqgsf as qg
from jaxqgsf._storage import programs
from jaxqgsf._storage.programs import program_folder, read_program, write_program
from jaxqgsf._xla.boundary import as_static, compiled
from jaxqgsf._xla.description import Describer, UndescribableError
from tests.cases import ROOT

X = np.array([1.0, 2.0, 4.0])
GAIN = 1.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQGSF_CACHE", str(tmp_path / "programs"))
    # The source may be edited while the tests run. Another process tests what then happens.
    monkeypatch.setattr(qg, "_IMPORTED_AT", np.inf)
    return tmp_path / "programs"


@contextlib.contextmanager
def stages():
    """Which of "trace", "mlir" and "compile" any function of `compiled`'s goes through."""
    seen = set()

    def listen(event, seconds, **_):
        seen.update(x for x in ("trace", "mlir", "compile") if x in event.rpartition("/")[2])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def anew(function, *arguments, static=()):
    """The result, and how it came about."""
    with stages() as seen:
        result = compiled(*static)(function)(*arguments)
    return result, "compiled" if "compile" in seen else "lowered" if seen else "loaded"


def same(a, b):
    def plain(x):
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        return (
            jax.typeof(x),
            x.committed,
            np.asarray(jax.random.key_data(x) if is_key else x).tobytes(),
        )

    (a, one), (b, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return one == other and list(map(plain, a)) == list(map(plain, b))


def test_results_are_rebuilt_with_their_classes_static_fields_keys_and_weak_types():
    quantizer = qg.UniformQuantizer(0.5, rounding="floor")
    tree = {
        "b": [1.0, None, np.int8(3)],
        "a": (quantizer, qg.GSF(capacity=8, reduction="kl")),
        "c": (),
    }
    tree["key"] = jax.random.split(jax.random.key(1))
    (first, how), (second, then) = (anew(jax.lax.stop_gradient, tree) for _ in range(2))
    assert (how, then) == ("compiled", "loaded") and same(first, second)
    assert second["b"][0].weak_type and second["a"][0].rounding == "floor"


def test_a_loaded_program_serves_later_calls_and_leaves_transformations_to_jax():
    anew(jnp.cumsum, X)
    loaded, on_device = compiled()(jnp.cumsum), jnp.asarray(2 * X)
    with stages() as seen:
        results = [loaded(x) for x in (X, 3 * X, on_device, on_device)]
    assert not seen
    np.testing.assert_array_equal(results, np.outer([1, 3, 2, 2], [1, 3, 7]))
    np.testing.assert_array_equal(jax.grad(lambda x: loaded(x).sum())(X), [3, 2, 1])
    np.testing.assert_array_equal(jax.jit(lambda: loaded(X))(), [1, 3, 7])
    with jax.disable_jit():
        np.testing.assert_array_equal(loaded(X), [1, 3, 7])
    assert loaded(jax.device_put(X, jax.devices()[0])).committed


def test_arguments_that_differ_in_any_way_get_programs_of_their_own(folder):
    floor, nearest = (qg.UniformQuantizer(3.0, rounding=x) for x in ("floor", "nearest"))
    calls = [
        *((jax.lax.neg, (x,), ()) for x in (X, X[:2], X.astype("f4"), X[:, None], X[0], 1.0, 1)),
        (jnp.square, (X,), ()),
        *((jnp.true_divide, (np.int32(2), x), (1,)) for x in (1, 1.0, True, 0.0, -0.0)),
        *((jnp.true_divide, (2.0, 3.0), (i,)) for i in (0, 1)),
        *((functools.partial(jnp.roll, shift=k), (X,), ()) for k in (1, 2)),
        *((qg.UniformQuantizer.quantize, (x, X), ()) for x in (floor, nearest)),
    ]
    for expected in ("compiled", "loaded"):
        for function, arguments, static in calls:
            result, how = anew(function, *arguments, static=static)
            plain = jax.jit(lambda *x, f=function: f(*x), static_argnums=static)(*arguments)
            assert how == expected and same(result, plain), (function, arguments)


@contextlib.contextmanager
def variable(name, value):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(name, value)
        yield


SETTINGS = {
    "precision": lambda: jax.enable_x64(False),
    "products": lambda: jax.default_matmul_precision("highest"),
    "ranks": lambda: jax.numpy_rank_promotion("allow"),
    "draws": lambda: jax.threefry_partitionable(False),
    "generator": lambda: jax.default_prng_impl("rbg"),
    "device": lambda: jax.default_device(jax.devices()[0]),
    "metadata": lambda: set_xla_metadata(a="b"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("x",))),
    "flags": lambda: variable("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_program_is_not_loaded_under_other_settings(name):
    x = X.astype(np.float32)
    anew(jnp.square, x)
    with SETTINGS[name]():
        assert anew(jnp.square, x)[1] == "compiled"
    assert anew(jnp.square, x)[1] == "loaded"


def test_the_compilers_options_are_part_of_either_key():
    for function in (jnp.square, lambda x: x * x):
        for level in (1, 2):
            with stages() as seen:
                compiled(compiler_options={"xla_backend_optimization_level": level})(function)(X)
            assert "compile" in seen


def test_a_users_function_is_kept_by_its_lowered_program(monkeypatch):
    table = np.zeros(5000)

    def function(x):
        return GAIN * x + jnp.asarray(table)[2500 + x.astype(int)]

    assert [anew(function, X)[1] for _ in range(2)] == ["compiled", "lowered"]
    monkeypatch.setitem(globals(), "GAIN", 1 + 2e-16)
    np.testing.assert_array_equal(anew(function, X)[0], GAIN * X)
    table = np.where(np.arange(5000) == 2501, 7.0, 0)
    assert anew(function, X)[0][0] == 8


def test_the_same_lowered_program_may_take_other_arguments_and_give_other_trees():
    assert anew(lambda a, b: 2 * a, X, -X)[1] == "compiled"
    result, _ = anew(lambda a, b: 2 * b, X, -X)
    assert result.tolist() == [-2, -4, -8]
    assert anew(lambda a, b: {"twice": 2 * b}, X, -X)[0]["twice"].tolist() == [-2, -4, -8]


def test_a_users_subclass_and_a_patched_method_are_never_served_stale(monkeypatch):
    def quantized(step):
        class Own(qg.UniformQuantizer):
            def quantize(self, z):
                return step * jnp.round(z / step)

        Own.__module__, Own.__qualname__ = qg.UniformQuantizer.__module__, "UniformQuantizer"
        return anew(qg.Quantizer.__call__, Own(1.0), X)[0].tolist()

    assert anew(qg.Quantizer.__call__, qg.UniformQuantizer(1.0), X)[0].tolist() == [1, 2, 4]
    assert [quantized(3.0), quantized(5.0)] == [[0, 3, 3], [0, 0, 5]]
    patch = functools.wraps(qg.UniformQuantizer.quantize)(lambda self, z: -z)
    monkeypatch.setattr(qg.UniformQuantizer, "quantize", patch)
    assert anew(qg.Quantizer.__call__, qg.UniformQuantizer(1.0), X)[0].tolist() == [-1, -2, -4]


@pytest.mark.parametrize("effect", [True, False])
def test_a_program_that_calls_back_into_python_is_not_kept(folder, effect):
    calls = []

    def function(x):
        if effect:
            jax.debug.callback(calls.append, x)
            return x
        return jax.pure_callback(lambda x: calls.append(x) or x, x, x)

    for _ in range(2):
        anew(function, X)[0].block_until_ready()
    jax.effects_barrier()
    assert len(calls) == 2 and not list(folder.iterdir())


def description(function):
    return Describer().describe(as_static(function, X))


def test_a_users_function_is_described_by_all_that_its_trace_holds():
    def variants():
        return [
            *(
                lambda x, a=a: a * x
                for a in (1.5, np.nextafter(1.5, 2), X, X[::-1], jnp.asarray(-X))
            ),
            *(lambda x, a=a: jax.jit(lambda x: a @ x)(x) for a in (X, -X)),
            *(lambda x, k=k: x[k] for k in (0, 1)),
            *(lambda x, k=k: x**k for k in (2, 3)),
            *(lambda x, f=f: f(x) for f in (jnp.sin, jnp.cos, jax.lax.stop_gradient, jnp.asarray)),
            *(lambda x, k=k: jax.lax.fori_loop(0, 3, lambda _, x: k * x, x) for k in (2, 3)),
            lambda x: jnp.where(x > 0, x, 0.0).at[0].add(1.0),
            lambda x: x[0] - x[1],
            lambda x: (lambda a, b: b - a)(x[0], x[1]),
        ]

    first, second = (list(map(description, variants())) for _ in range(2))
    assert first == second and len(set(first)) == len(first)


def test_a_replay_does_what_was_described_whatever_changes_later(monkeypatch):
    weights = np.ones(3)
    replay = as_static(lambda x: GAIN * weights * x, X)
    weights[0] = 9
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    np.testing.assert_array_equal(replay(jnp.asarray(X)), X)


def test_a_replay_of_a_function_in_float32_is_exact_in_float64():
    replay = as_static(lambda x: 0.1 * x, X.astype(np.float32))
    np.testing.assert_array_equal(replay(jnp.asarray(X)), 0.1 * X)
    assert replay(jnp.asarray(X, np.float32)).dtype == np.float32


def test_a_trace_that_does_not_say_all_is_not_described():
    own_slope = jax.custom_jvp(jnp.sin)
    own_slope.defjvps(lambda dx, _, x: GAIN * dx)
    own_sine = Primitive("sin")
    own_sine.def_abstract_eval(lambda x: x)
    for function in (own_slope, own_sine.bind, lambda x: jax.pure_callback(np.sin, x, x)):
        with pytest.raises(UndescribableError):
            description(function)


def test_a_description_cannot_name_anything_outside_the_library():
    for name in [("os", "system"), ("jaxqgsf._storage.programs", "os.system")]:
        with pytest.raises(UndescribableError):
            Describer().rebuild(("name", *name))


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "empty": lambda x: os.truncate(x, 0),
    "cut short": lambda x: os.truncate(x, x.stat().st_size - 1),
    "a later format": lambda x: flip(x, 16),
    "a bit of the header": lambda x: flip(x, 60),
    "a bit of the code": lambda x: flip(x, -500),
    "another program": lambda x: shutil.copy(next(x.parent.glob("negative*")), x),
    "open to others": lambda x: x.chmod(0o606),
    "a link": lambda x: x.symlink_to(x.rename(x.with_suffix(".moved"))),
    "a pipe": lambda x: x.unlink() or os.mkfifo(x),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_entry_is_compiled_and_written_again(folder, name):
    anew(jnp.negative, X), anew(jnp.square, X)
    DAMAGE[name](next(folder.glob("square*")))
    for expected in ("compiled", "loaded"):
        result, how = anew(jnp.square, X)
        assert (result.tolist(), how) == ([1, 4, 16], expected)


def test_an_entry_that_is_whole_but_that_xla_refuses_is_replaced(folder):
    anew(jnp.square, X)
    key = next(folder.iterdir()).stem
    write_program(folder, key, read_program(folder, key).partition(b"\n")[0] + b"\nno code")
    assert [anew(jnp.square, X)[1] for _ in range(2)] == ["compiled", "loaded"]


def test_a_full_folder_costs_only_time_and_is_left_clean(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result, _ = anew(jnp.square, X)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.tolist() == [1, 4, 16] and not list(folder.iterdir())


def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    anew(jnp.square, X)
    folder.chmod(0o500)
    if os.geteuid() == 0:
        # No mode holds root back.
        monkeypatch.setattr(programs.tempfile, "mkstemp", refuse)
        monkeypatch.setattr(programs.os, "utime", refuse)
    outcomes = [anew(f, X)[1] for f in (jnp.square, jnp.negative, jnp.negative)]
    assert outcomes == ["loaded", "compiled", "compiled"]


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("a file")
    assert anew(jnp.square, X)[0].tolist() == [1, 4, 16] and folder.read_text() == "a file"


def test_the_entries_that_were_used_longest_ago_are_evicted_and_no_other_file(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(programs, "_MOST_BYTES", 3500)
    (tmp_path / "thesis.tex").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        write_program(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    assert read_program(tmp_path, "a")
    write_program(tmp_path, "d", bytes(1000))
    assert sorted(x.stem for x in tmp_path.iterdir()) == ["a", "c", "d", "thesis"]


def test_our_variable_comes_first_then_those_of_jax(tmp_path, folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert program_folder(False, str(tmp_path / "jax")) == folder
    monkeypatch.setenv("JAXQGSF_CACHE", "off")
    assert program_folder(True, None) is None
    monkeypatch.delenv("JAXQGSF_CACHE")
    assert program_folder(False, None) is None
    assert program_folder(True, str(tmp_path / "jax")) == tmp_path / "jax"
    assert program_folder(True, None) == program_folder(True, "gs://x") == tmp_path / "jaxqgsf"


@pytest.fixture
def linked(tmp_path, monkeypatch):
    """A folder that is reached through a link."""
    (tmp_path / "disk" / "cache").mkdir(0o755, parents=True)
    (tmp_path / "home").mkdir(0o755)
    (tmp_path / "home" / "link").symlink_to("../disk/cache")
    monkeypatch.setenv("JAXQGSF_CACHE", str(tmp_path / "home" / "link" / "own"))
    folder = program_folder(True, None)
    write_program(folder, "entry", b"code")
    assert [x.stat().st_mode & 0o777 for x in (folder, *folder.iterdir())] == [0o700, 0o600]
    return folder


WAY = ["home", "disk", "disk/cache", "disk/cache/own"]


@pytest.mark.parametrize("part", WAY)
def test_no_folder_is_used_that_others_can_write_to(linked, tmp_path, caplog, part):
    (tmp_path / part).chmod(0o757)
    with caplog.at_level(logging.WARNING):
        assert program_folder(True, None) is program_folder(True, None) is None
    assert [x.endswith(Path(part).name) for x in caplog.messages] == [True]
    (tmp_path / part).chmod(0o1777)
    assert program_folder(True, None) == (None if "own" in part else linked)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize("part", [*WAY, "home/link", "disk/cache/own/entry.jaxqgsf"])
def test_nothing_is_used_that_another_user_owns(linked, tmp_path, part):
    os.lchown(tmp_path / part, 12345, -1)
    folder = program_folder(True, None)
    assert folder is None or read_program(folder, "entry") is None


SCRIPT = """
import json, os, sys, jax, jax.numpy as jnp, numpy as np, jaxqgsf as qg
from jaxqgsf._xla.boundary import compiled
before, stages = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": stages.append(fun_name) if "mlir" in event else None
)
GAIN, method = float(sys.argv[1]), qg.KalmanFilter()
rest = dict(Q=0.1, R=0.1, initial_mean=1.0, initial_cov=1.0, quantizer=qg.UniformQuantizer(1.0))
model = qg.NonlinearModel(dynamics=lambda x, u: GAIN * jnp.sin(x), output=lambda x, u: x, **rest)
results = {"mean": qg.filter(model, np.array([1.0, np.nan]), method=method).mean}
if len(sys.argv) == 2:
    results["online"] = qg.OnlineFilter(model, method=method).update(1.0)[0]
    results["lapack"] = compiled()(jnp.linalg.inv)(np.diag([2.0, 4.0]))
assert all(jax.config.values[k] == x for k, x in before.items())
print(json.dumps({k: np.ravel(x).tolist() for k, x in results.items()} | {"lowered": stages}))
"""


def start(script, *arguments, cwd=ROOT, **variables):
    command = [sys.executable, "-c", script, *arguments]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    return subprocess.Popen(command, cwd=cwd, env=os.environ | variables, **pipes)


def printed(process):
    out, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return json.loads(out)


def test_two_processes_fill_the_folder_at_once_and_a_third_lowers_nothing(folder):
    one, other = map(printed, [start(SCRIPT, "0.5"), start(SCRIPT, "0.5")])
    third = printed(start(SCRIPT, "0.5"))
    assert one.pop("lowered") + other.pop("lowered") and not third.pop("lowered")
    assert one == other == third and third["lapack"] == [0.5, 0, 0, 0.25]
    assert not list(folder.glob("unfinished*"))
    changed = printed(start(SCRIPT, "0.25", "filter alone"))
    np.testing.assert_allclose(changed["mean"], third["mean"] * np.array([1, 0.5]), rtol=1e-6)


EDITING = """
import pathlib, sys, jaxqgsf._xla.shift as shift
from jaxqgsf._xla.boundary import kept
if sys.argv[1:]:
    pathlib.Path(shift.__file__).write_text(sys.argv[1])
print(kept()(shift.shifted)(0))
"""


def test_an_edit_of_the_source_is_seen_even_if_it_came_while_a_process_ran(tmp_path, folder):
    shutil.copytree(ROOT / "jaxqgsf", tmp_path / "jaxqgsf")
    source = "BY = {}\ndef shifted(x):\n    return x + BY\n".format
    (tmp_path / "jaxqgsf/_xla/shift.py").write_text(source(1))

    def run(*edit, **variables):
        return printed(start(EDITING, *edit, cwd=tmp_path, **variables))

    assert [run(), run(source(20)), run()] == [1, 1, 20] and len(list(folder.iterdir())) == 2
    assert run(JAXQGSF_KERNELS="1" if os.environ.get("JAXQGSF_KERNELS") == "0" else "0") == 20
    assert len(list(folder.iterdir())) == 3
