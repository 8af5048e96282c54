"""Sensor logs as people save them.

A fault in a file is a ValueError, or an OSError from the file system, with a one-line message.
"""

from jaxqgsf._logs.grid import StepCounter, even_steps
from jaxqgsf._logs.layout import Layout
from jaxqgsf._logs.log import Log, Row
from jaxqgsf._logs.read import read_log, stream_log
from jaxqgsf._logs.surveying import Column, Survey, stray_values, survey

__all__ = [
    "Column",
    "Layout",
    "Log",
    "Row",
    "StepCounter",
    "Survey",
    "even_steps",
    "read_log",
    "stray_values",
    "stream_log",
    "survey",
]
