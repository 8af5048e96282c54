"""The commands that write or take a model file. Each docstring is its command's help."""

import contextlib
import functools
import sys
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
    open_files,
    open_model,
    open_timeline,
    setting,
)

Steps = Annotated[
    int | None, typer.Option(min=1, max=10**7, help="In place of [simulation] steps.")
]
InputsPath = Annotated[Path | None, typer.Option(help="A log of the inputs; else they are drawn.")]

_FAILURES_SHOWN = 10
# Each iteration of the tuning filters all these runs, so its time grows with their number.
_TUNING_RUNS = 32


def init(
    log: LogPath,
    output: OutputPath = None,
    settings: Settings = None,
    wrap: Wrap = None,
    glitch: Glitch = None,
) -> None:
    """Write a first model file for a log.

    It finds the columns and infers each sensor's step, offset, saturation, wrapping and outliers.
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
    state_offset that are not zero. If it does not converge, it writes its best model so far and
    exits with 3.
    """
    from jaxqgsf._cli.outputs import EXIT_UNRELIABLE, say
    from jaxqgsf._io.model_files.writing import fitted_text
    from jaxqgsf._io.reports import fit_timelines

    file, outputs = open_files(model, method, output, None, *logs)
    timelines = [open_timeline(file, log) for log in logs]
    result = fit_timelines(timelines, free or file.free, iterations)
    with outputs.writing() as text:
        text.write(fitted_text(file, result, output.parent if output else Path()))
    say(f"log-likelihood {result.history[0]:.3f} to {result.log_likelihood:.3f}, {result.message}")
    if not result.converged:
        raise typer.Exit(EXIT_UNRELIABLE)


def filter(
    model: ModelPath,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A log, or - for standard input.")],
    output: OutputPath = None,
    plot: PlotPath = None,
    method: MethodName = None,
    resume: Annotated[Path | None, typer.Option(help="Go on from a saved state.")] = None,
    save_state: Annotated[Path | None, typer.Option(help="Save the state at the end.")] = None,
) -> None:
    """Estimate the states from the readings so far.

    Writes CSV: the time, each state and its standard deviation, and the step's log-likelihood.
    From standard input, each row is answered as it arrives.
    """
    from jaxqgsf._cli import live
    from jaxqgsf._io import reports

    source = None if str(log) == "-" else log
    if source is None or resume or save_state:
        if plot is not None:
            raise ValueError(
                "--plot needs a whole log: no standard input, --resume or --save-state"
            )
        live.follow(open_model(model, method), source, output, resume, save_state)
        return
    file, outputs = open_files(model, method, output, plot, log)
    outputs.write(reports.filter_report(open_timeline(file, log), plot is not None))


def smooth(
    model: ModelPath,
    log: LogPath,
    output: OutputPath = None,
    plot: PlotPath = None,
    method: MethodName = None,
) -> None:
    """Estimate the states from the whole log.

    Writes CSV: the time, each state and its standard deviation, and the step's log-likelihood.
    """
    from jaxqgsf._io import reports

    file, outputs = open_files(model, method, output, plot, log)
    outputs.write(reports.smooth_report(open_timeline(file, log), plot is not None))


def forecast(
    model: ModelPath,
    log: LogPath,
    output: OutputPath = None,
    plot: PlotPath = None,
    method: MethodName = None,
    steps: Annotated[
        int | None, typer.Option(min=1, max=10**6, help="How far ahead.  [default: 20]")
    ] = None,
    inputs: Annotated[
        Path | None, typer.Option(help="A log of the inputs to come, a row a step; else held.")
    ] = None,
) -> None:
    """Predict states and readings beyond the end of the log.

    Writes CSV: the time, each state and its standard deviation, and for each output its mean and
    standard deviation before the quantizer, its median reading, and that reading's probability.
    """
    from jaxqgsf._io import reports
    from jaxqgsf._io.runs import inputs_and_steps

    file, outputs = open_files(model, method, output, plot, log, inputs)
    file.check_constant("and ends with the log")
    timeline = open_timeline(file, log)
    u, steps = inputs_and_steps(file, inputs, steps, usual=20)
    outputs.write(reports.forecast_report(timeline, u, steps, plot is not None))


def diagnose(
    model: ModelPath,
    log: LogPath,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The residuals.")] = None,
    plot: PlotPath = None,
    method: MethodName = None,
    seed: Seed = 0,
    particles: Annotated[
        int | None,
        typer.Option(min=2, help="Measure the filter's own error with this many; try 10000."),
    ] = None,
    compare: Annotated[
        bool, typer.Option(help="Say if one of `estimate`'s models does far better.")
    ] = True,
) -> None:
    """Check the model against the log, and list the most surprising readings."""
    from jaxqgsf._io import reports

    file, outputs = open_files(model, method, output, plot, log)
    timeline = open_timeline(file, log)
    report = reports.diagnosis_report(timeline, seed or 0, particles, compare, plot is not None)
    if output is not None:
        outputs.write(report)
        return
    with outputs.writing(report.figure) as text:
        print(*report.summary, sep="\n", file=text)


def simulate(
    config: ModelPath,
    output: OutputPath = None,
    steps: Steps = None,
    seed: Seed = None,
    inputs: InputsPath = None,
) -> None:
    """Simulate one run, as a log that `filter` takes.

    Writes CSV: the time, the inputs, the readings and the true states.
    """
    import jax

    from jaxqgsf._io.runs import inputs_and_steps, simulate_run, simulated_log

    file, outputs = open_files(config, None, output, None, inputs)
    u, steps = inputs_and_steps(file, inputs, steps, file.simulation.steps)
    key = jax.random.key(file.simulation.seed if seed is None else seed)
    outputs.write(simulated_log(file, *simulate_run(file, key, steps, u)))


def montecarlo(
    config: ModelPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Each run's scores, as .npz or .csv.")
    ] = None,
    runs: Annotated[int | None, typer.Option(min=1, help="In place of [simulation] runs.")] = None,
    steps: Steps = None,
    seed: Seed = None,
    inputs: InputsPath = None,
    method: Annotated[
        list[str] | None,
        typer.Option(help="One of [methods], or gsf, kalman and so on. May be repeated."),
    ] = None,
    chunk: Annotated[int | None, typer.Option(min=1, help="Runs at a time on a core.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A folder for finished chunks, to resume from.")
    ] = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Process 0, for a job of several.")
    ] = None,
    processes: Annotated[int, typer.Option(min=1, help="How many there are in the job.")] = 1,
    process_id: Annotated[int, typer.Option(min=0, help="Which this is, from 0.")] = 0,
) -> None:
    """Simulate many runs, and score each method against the true states, on every core.

    Prints MSE, NEES, interval coverage and log score, with their standard errors. If a method
    fails in every run, it exits with 3.
    """
    from jaxqgsf._cli.job import joined
    from jaxqgsf._cli.outputs import EXIT_UNRELIABLE, Outputs, say
    from jaxqgsf._io.reports import scores_report
    from jaxqgsf._io.runs import draw_inputs, inputs_and_steps
    from jaxqgsf._monte_carlo.monte_carlo import monte_carlo

    if process_id >= processes or (coordinator is None) != (processes == 1):
        raise ValueError(
            "a job of several needs --coordinator, --processes and a lower --process-id"
        )
    alone = contextlib.nullcontext()
    with alone if coordinator is None else joined(coordinator, processes, process_id):
        file = open_model(config)
        outputs = Outputs(output, None, (*file.sources, inputs), npz=True)
        named = {name: file.named_method(name) for name in method or ()} or file.methods
        u, steps = inputs_and_steps(file, inputs, steps, file.simulation.steps)
        if u is None and len(file.simulation.input_mean):
            u = functools.partial(draw_inputs, file, steps)
        result = monte_carlo(
            file.simulation.seed if seed is None else seed,
            file.at_even_steps(),
            u,
            runs=runs or file.simulation.runs,
            steps=steps,
            methods=named or file.method,
            chunk=chunk,
            checkpoint=checkpoint,
            progress=process_id == 0,
        )
    if process_id:
        return
    if output is not None and (outputs.result is None or output.suffix.lower() == ".csv"):
        outputs.write(scores_report(result, file.states))
    elif output is not None:
        result.save(output)
    for name, scores in result.items():
        failures = list(scores.failed.items())[:_FAILURES_SHOWN]
        say(*(f"{name} failed in run {run} {reason}" for run, reason in failures))
    print(result, file=sys.stderr if str(output) == "-" else sys.stdout, flush=True)
    if any(len(scores.failed) == len(scores.nees) for scores in result.values()):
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
        y, u = simulate_runs(file, tuning)
        last = stages["tuned"] = tune_indicator(last, model, y, u, capacity=capacity)
        y, u = simulate_runs(file, unseen)
        errors = filter_errors(stages.values(), model, y, u, capacity=capacity)
        pairs = zip(stages, errors, strict=True)
        stages = {f"{name}: filter's error {x:.2g}": stages[name] for name, x in pairs}
        say("On other runs, in posterior deviations:", *(f"  {name}" for name in stages))
    with outputs.writing(plot and plot_indicators(stages, noise)) as text:
        text.write(to_json(last))
