"""The model file that `jaxqgsf init` writes for a log."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxqgsf._estimate.arguments import PerSensor, sensors_of
from jaxqgsf._estimate.notes import oddities
from jaxqgsf._io.logs.reader import read_log
from jaxqgsf._io.model_files.writing import first_text


def first_model_file(
    path: Path, settings: Mapping[str, Any], told: Mapping[str, PerSensor]
) -> tuple[str, list[str]]:
    """The file's text, and notes on what was assumed.

    `settings` are those of [columns], and `told` is what is known of the sensors.
    """
    log = read_log(path, **settings)
    sensors = sensors_of(log, told)
    notes = [*log.notes, *(x for at, own in enumerate(sensors) for x in oddities(log, at, own))]
    return first_text(log, sensors, notes), [*notes, "--set changes what was assumed."]
