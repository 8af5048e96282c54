"""The command that needs nothing but a log."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxqgsf._cli.arguments import (
    Glitch,
    LogPath,
    OutputPath,
    PlotPath,
    Settings,
    Wrap,
    by_sensor,
    each_sensor,
    setting,
)


def _columns(text: str) -> object:
    return typer.Option(metavar="NAMES", help=text)


def estimate(
    log: LogPath,
    output: OutputPath = None,
    plot: PlotPath = None,
    save_model: Annotated[
        Path | None,
        typer.Option(metavar="MODEL.toml", help="Write the best model, for the other commands."),
    ] = None,
    time: Annotated[str | None, _columns("The time column, or '' for none.")] = None,
    outputs: Annotated[list[str] | None, _columns("The sensors' columns, as in T1,T2.")] = None,
    inputs: Annotated[list[str] | None, _columns("The columns that drive them, or ''.")] = None,
    step: Annotated[list[str] | None, each_sensor("The quantizer's step; 0 for none.")] = None,
    offset: Annotated[list[str] | None, each_sensor("Any one of the readings.")] = None,
    low: Annotated[list[str] | None, each_sensor("Saturation below; -inf for none.")] = None,
    high: Annotated[list[str] | None, each_sensor("Saturation above; inf for none.")] = None,
    wrap: Wrap = None,
    glitch: Glitch = None,
    parts: Annotated[
        str | None,
        typer.Option(
            metavar="KINDS", help="The model, from level,trend,cycle,season,inputs,jumps."
        ),
    ] = None,
    season: Annotated[
        list[float] | None,
        typer.Option(
            metavar="PERIOD", help="In steps, or seconds if times are uneven. May be repeated."
        ),
    ] = None,
    denoise: Annotated[
        bool | None,
        typer.Option(
            "--denoise/--keep-noise",
            help="Whether noise ahead of the quantizer is the sensor's, or part of the signal.",
        ),
    ] = None,
    settings: Settings = None,
) -> None:
    """Estimate the signal behind each sensor of a log, with no model given.

    It finds the sensors and their quantizers, chooses and fits a model, and smooths. Writes CSV:
    the time, and NAME and NAME_sd for each sensor. What it assumed goes to standard error, and the
    options override it.
    """
    from jaxqgsf._cli.outputs import Outputs, say
    from jaxqgsf._estimate import estimate as library
    from jaxqgsf._storage.output import atomic, write_table

    files = Outputs(output, plot, [log], save_model)
    named = {"time": None if time is None else [time], "outputs": outputs, "inputs": inputs}
    texts = [f"{key}={','.join(x)}" for key, x in named.items() if x is not None]
    given: dict[str, Any] = dict(map(setting, [*(settings or []), *texts]))
    given |= by_sensor(step=step, offset=offset, low=low, high=high, wrap=wrap, glitch=glitch)
    given["parts"] = None if parts is None else [x.strip() for x in parts.split(",")]
    result = library.estimate(
        log, **given | {"seasons": season or (), "denoise": denoise, "progress": True}
    )
    with files.writing(result.plot() if plot else None) as table:
        write_table(table, result._report())
        table.flush()
        if save_model is not None:
            with atomic(save_model) as file:
                file.write(result._model_text())
    say(*result.notes)
