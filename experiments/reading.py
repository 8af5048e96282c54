"""The peak memory and the CPU time of `read_log` on long logs, each read in a process of its own.

python -m experiments.reading [ROWS ...]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.common import report

# The process's peak resident memory is taken from Linux, and reset after a first, short log has
# loaded the libraries.
_MEASURE = """
import re, sys, time
from pathlib import Path
import jaxqgsf as qg

def kilobytes(key):
    return int(re.search(key + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

qg.read_log(sys.argv[1])
Path("/proc/self/clear_refs").write_text("5")
before, start = kilobytes("VmRSS"), time.process_time()
log = qg.read_log(sys.argv[2])
print(1024 * (kilobytes("VmHWM") - before), time.process_time() - start)
"""
FORMS = {
    "One sensor, no time": ("y", "{y}"),
    "ISO time, one sensor": ("time,y", "{day} {clock},{y}"),
    "ISO time, three sensors": ("time,a,b,c", "{day} {clock},{y},{y},{y}"),
    "Day-first time, one sensor": ("time;y", "{day[8]}{day[9]}/{day[5]}{day[6]}/2024 {clock};{y}"),
    "Long table, two sensors": ("time,sensor,value", "{day} {clock},{sensor},{y}"),
}
_BLOCK = 100_000


def write(path: Path, form: str, rows: int) -> Path:
    """A reading in tenths every two seconds. In a long table, two sensors share each time."""
    header, row = FORMS[form]
    sharing = 2 if "sensor" in header else 1
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(header + "\n")
        for start in range(0, rows, _BLOCK):
            k = np.arange(start, min(start + _BLOCK, rows))
            times = (np.datetime64("2024-01-01T00:00:00") + 2 * (k // sharing)).astype(str).tolist()
            values = (20 + 3 * np.sin(k / 500) + random.normal(0, 0.1, len(k))).round(1).tolist()
            file.writelines(
                row.format(day=time[:10], clock=time[11:], sensor="ab"[at % 2], y=y) + "\n"
                for at, (time, y) in enumerate(zip(times, values, strict=True))
            )
    return path


def measure(form: str, rows: int) -> tuple[float, float]:
    """Bytes a row, and CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [write(Path(folder, f"{n}.csv"), form, n) for n in (100, rows)]
        printed = subprocess.check_output([sys.executable, "-c", _MEASURE, *paths], text=True)
    peak, seconds = map(float, printed.split())
    return peak / rows, seconds


def main(*sizes: int) -> None:
    rows = [(form, f"{n:,}", *measure(form, n)) for n in sizes for form in FORMS]
    report("reading", ["Log", "Rows", "Bytes a row", "CPU s"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] or (10**6, 10**7)))
