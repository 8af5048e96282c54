"""The arguments that commands share, and the files that they name."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from jaxqgsf._cli.outputs import Outputs
    from jaxqgsf._io.model_files.model_file import ModelFile
    from jaxqgsf._io.timeline import Timeline

METHOD_NAMES = "gsf, paper, particle, rao-blackwell, ukf, qkf, kalman, grid"
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model file.")]
LogPath = Annotated[
    Path, typer.Argument(metavar="LOG", help="CSV or other text, xlsx, npz or mat.")
]
OutputPath = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write here, and not to standard output.")
]
PlotPath = Annotated[Path | None, typer.Option("--plot", help="Draw a picture: png, svg or pdf.")]
MethodName = Annotated[
    str | None,
    typer.Option("--method", help=f"In place of [filter]: {METHOD_NAMES}, or one of [methods]."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A [columns] setting in place of a guess, as in outputs=T1,T2 or time= for none.",
    ),
]
Seed = Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="For the random numbers.")]


def each_sensor(text: str) -> object:
    return typer.Option(metavar="[NAME=]NUMBER", help=f"{text} For all sensors, or by name.")


Wrap = Annotated[list[str] | None, each_sensor("The period at which readings wrap; 0 for none.")]
Glitch = Annotated[list[str] | None, each_sensor("The probability of an outlier; 0 for none.")]


def by_sensor(**flags: list[str] | None) -> dict[str, float | dict[str, float] | None]:
    """Parse options of `each_sensor`. Each gives None, a number, or a dict of numbers by name."""
    return {key: None if x is None else _by_sensor(key, x) for key, x in flags.items()}


def _by_sensor(key: str, texts: list[str]) -> float | dict[str, float]:
    try:
        values = {name.strip(): float(x) for name, _, x in (t.rpartition("=") for t in texts)}
    except ValueError:
        raise ValueError(f"--{key} takes a number, or NAME=NUMBER; got {' '.join(texts)}") from None
    if "" in values and len(texts) > 1:
        raise ValueError(f"--{key} takes one number for all sensors, or a NAME=NUMBER for each")
    return values.get("", values)


def setting(text: str) -> tuple[str, object]:
    """Parse the KEY=VALUE of --set, as the table [columns] would have it."""
    from jaxqgsf._io.logs.layout import Layout
    from jaxqgsf._io.model_files.tables import nearest, parse

    key, equals, value = (x.strip() for x in text.partition("="))
    if not equals:
        raise ValueError(f"--set takes KEY=VALUE; got {text!r}")
    if key not in (known := [*(x.name for x in dataclasses.fields(Layout)), "states"]):
        raise ValueError(f"[columns] has no setting {key[:40]!r}; {nearest(key, known)}")

    def typed(item: str) -> object:
        try:
            return parse(f"x = {item}")["x"]
        except ValueError:
            return item.strip()

    several = key in ("time", "entity", "value") and "," in value
    listed = (several or key in ("inputs", "outputs", "missing")) and not value.startswith("[")
    return key, [typed(x) for x in value.split(",") if x] if listed else typed(value)


def open_model(path: Path, method: str | None = None) -> "ModelFile":
    from jaxqgsf._io.model_files.model_file import read_model_file

    file = read_model_file(path)
    return file if method is None else dataclasses.replace(file, method=file.named_method(method))


def open_files(
    model: Path, method: str | None, output: Path | None, plot: Path | None, *inputs: Path | None
) -> tuple["ModelFile", "Outputs"]:
    """Read the model file, and check that the outputs overwrite neither it nor other `inputs`."""
    from jaxqgsf._cli.outputs import Outputs

    file = open_model(model, method)
    return file, Outputs(output, plot, (*file.sources, *inputs))


def open_timeline(file: "ModelFile", log: Path) -> "Timeline":
    from jaxqgsf._cli.outputs import say
    from jaxqgsf._io.timeline import read_timeline

    timeline = read_timeline(file, log)
    say(*timeline.notes)
    return timeline
