"""The commands that make a file for the others: init, fit and indicator."""

from pathlib import Path
from typing import Annotated

import typer

from jaxqgsf._cli.arguments import (
    Glitch,
    LogPath,
    MethodName,
    ModelPath,
    OutputPath,
    PlotPath,
    Seed,
    Settings,
    Wrap,
    by_sensor,
    open_model,
    open_timeline,
    setting,
)

_TUNING_RUNS = 32


def init(
    log: LogPath,
    output: OutputPath = None,
    settings: Settings = None,
    wrap: Wrap = None,
    glitch: Glitch = None,
) -> None:
    """Write a first model file for a log.

    It finds the columns and infers each sensor's step, offset, saturation, wrapping and glitches.
    `fit` and `smooth` take the file as it is.
    """
    from jaxqgsf._cli.outputs import Outputs, say
    from jaxqgsf._estimate.first_model import first_model_file

    outputs = Outputs(output, None, [log])
    given = dict(map(setting, settings or []))
    if "states" in given:
        raise ValueError("init names the states after the outputs; rename them in the file")
    text, notes = first_model_file(log, given, by_sensor(wrap=wrap, glitch=glitch))
    with outputs.writing() as file:
        file.write(text)
    say(*notes)


def fit(
    model: ModelPath,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="One log, or several.")],
    output: OutputPath = None,
    free: Annotated[
        list[str] | None,
        typer.Option(
            help="What to fit: A, A[0,1], Q[diagonal] or level.variance. May be repeated."
        ),
    ] = None,
    method: MethodName = None,
    iterations: Annotated[int, typer.Option(min=0, help="The most to take.")] = 1000,
) -> None:
    """Fit a model to logs by maximum likelihood, and write the new model file.

    It fits what --free lists, or else [fit] free, or else the entries of A, B, Q, R and
    state_offset that are not zero. If it does not converge, it writes the best that it found and
    exits with 3.
    """
    from jaxqgsf._cli.outputs import EXIT_UNRELIABLE, Outputs, say
    from jaxqgsf._io.model_files.writing import fitted_text
    from jaxqgsf._io.reports import fit_timelines

    file = open_model(model, method)
    outputs = Outputs(output, None, (*file.sources, *logs))
    timelines = [open_timeline(file, log) for log in logs]
    result = fit_timelines(timelines, free or file.free, iterations)
    with outputs.writing() as text:
        text.write(fitted_text(file, result, output.parent if output else Path()))
    say(f"log-likelihood {result.history[0]:.3f} to {result.log_likelihood:.3f}, {result.message}")
    if not result.converged:
        raise typer.Exit(EXIT_UNRELIABLE)


def indicator(
    output: OutputPath = None,
    plot: PlotPath = None,
    components: Annotated[int, typer.Option("--components", "-k", help="K.")] = 8,
    samples: Annotated[int, typer.Option(help="Uniform samples for EM.")] = 10**7,
    refine: Annotated[bool, typer.Option(help="Refine by gradient descent after EM.")] = True,
    noise: Annotated[float, typer.Option(min=0, help="Blur to refine for, in cells.")] = 0.035,
    tune: Annotated[
        Path | None,
        typer.Option(metavar="MODEL.toml", help="Then tune through this model's filter."),
    ] = None,
    capacity: Annotated[int | None, typer.Option(help="The capacity to tune for.")] = None,
    seed: Seed = 0,
) -> None:
    """Train an indicator, and write it as JSON.

    A model file names it under [filter], as indicator = "NAME.json".
    """
    import jax

    from jaxqgsf._cli.outputs import Outputs, say
    from jaxqgsf._fitting.tuning import filter_errors, tune_indicator
    from jaxqgsf._indicator.indicator import to_json
    from jaxqgsf._indicator.training import refine_indicator, train_indicator
    from jaxqgsf._io.runs import simulate_runs
    from jaxqgsf._plots import plot_indicators

    if capacity is not None and tune is None:
        raise ValueError("--capacity goes with --tune")
    file = None if tune is None else open_model(tune)
    outputs = Outputs(output, plot, file.sources if file else ())
    key = jax.random.key(seed or 0)
    last = train_indicator(key, components, samples=samples)
    stages = {"EM": last}
    if refine:
        last = stages["refined"] = refine_indicator(last, noise=noise)
    if file is not None:
        say(f"Tuning on {_TUNING_RUNS} simulated runs, which may take a minute.")
        model, (tuning, unseen) = file.at_even_steps(), jax.random.split(key, (2, _TUNING_RUNS))
        last = stages["tuned"] = tune_indicator(
            last, model, *simulate_runs(file, tuning), capacity=capacity
        )
        errors = filter_errors(
            stages.values(), model, *simulate_runs(file, unseen), capacity=capacity
        )
        stages = {
            f"{name}: filter's error {x:.2g}": stages[name]
            for name, x in zip(stages, errors, strict=True)
        }
        say("On other runs, in posterior deviations:", *(f"  {name}" for name in stages))
    with outputs.writing(plot and plot_indicators(stages, noise)) as text:
        text.write(to_json(last))
