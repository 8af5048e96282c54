"""The command line: the commands, and how a run of one ends.

Nothing here imports JAX until a command runs, so that help and a wrong argument are answered at
once. Each command imports what it needs.
"""

import contextlib
import gc
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from jaxqgsf._cli import commands, demo, estimate

_HELP = ["-h", "--help"]

app = typer.Typer(
    help="State estimation for linear systems with quantized sensors. New here? Try `demo`; with a "
    "log of your own, `estimate`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": _HELP},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(importlib.metadata.version("jaxqgsf"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show it and exit.")
    ] = False,
) -> None:
    pass


class _Command(TyperCommand):
    def invoke(self, ctx: Any) -> None:
        """The process is prepared only now, once the arguments are known to be valid."""
        ctx.obj()
        super().invoke(ctx)


for command in (
    demo.demo,
    estimate.estimate,
    commands.init,
    commands.fit,
    commands.filter,
    commands.smooth,
    commands.forecast,
    commands.diagnose,
    commands.simulate,
    commands.montecarlo,
    commands.indicator,
):
    app.command(cls=_Command)(command)


def _prepare_the_process() -> None:
    # Importing and tracing make millions of small objects but little garbage, so collect seldom.
    gc.set_threshold(100_000)
    import jax

    from jaxqgsf._cli.stopping import stop_on_signals

    stop_on_signals()
    jax.config.update("jax_enable_x64", True)


def main() -> NoReturn:
    code = execute(sys.argv[1:], _prepare_the_process)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    if code:
        from jaxqgsf._cli.stopping import stop

        stop(code)
    sys.exit(0)


def execute(arguments: list[str], prepare: Callable[[], None] = lambda: None) -> int:
    """Run a command and return its exit code. An error is one line on standard error."""
    try:
        _run(arguments, prepare)
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        return _fail(f"{error.filename or 'the output'}: {error.strerror or error}")
    except (ValueError, FloatingPointError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        # JAX's own error is a RuntimeError.
        if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
            raise
        return _fail("out of memory; use a shorter log, or a smaller capacity in [filter]")
    return 0


def _run(arguments: list[str], prepare: Callable[[], None]) -> None:
    if len(arguments) > 1 and set(arguments[1:]) & set(_HELP):
        # Going through the program's own options would load pydantic, and triple the wait for help.
        program: Any = typer.main.get_command(app)
        if command := program.commands.get(name := arguments[0]):
            command.main(
                arguments[1:], prog_name=f"jaxqgsf {name}", help_option_names=_HELP, obj=prepare
            )
    app(arguments, prog_name="jaxqgsf", obj=prepare)


def _fail(message: str) -> int:
    print("jaxqgsf:", " ".join(message.split("\n")), file=sys.stderr)
    return 1
