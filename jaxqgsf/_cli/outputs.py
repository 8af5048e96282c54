"""Where a command's results, pictures and messages go."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

from jaxqgsf._plots import image_format, render
from jaxqgsf._storage.output import Report, atomic, check_target, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The exit code of a command that ran to its end and wrote a result that is not to be relied on.
EXIT_UNRELIABLE = 3
_NOT_TEXT = frozenset(
    {".gz", ".jpeg", ".jpg", ".mat", ".npy", ".npz", ".pdf", ".png", ".svg", ".xls", ".xlsx"}
)


def say(*lines: str) -> None:
    """Everything but the result goes to standard error."""
    for line in lines:
        print(line, file=sys.stderr)


class Outputs:
    """A command's result and its plot. Both are checked before the work, and written after it.

    No output may overwrite one of the `inputs`. `others` are outputs that the caller writes itself.
    """

    def __init__(
        self,
        result: Path | None,
        plot: Path | None,
        inputs: Iterable[Path | None],
        *others: Path | None,
        npz: bool = False,
    ) -> None:
        self.result, self.plot = None if str(result) == "-" else result, plot
        targets = [x for x in (self.result, plot, *others) if x is not None]
        sources = [x for x in inputs if x is not None]
        if Path("-") in targets + sources:
            raise ValueError("name a file here; - is only for `filter`'s log, and for -o")
        for target in targets:
            check_target(target, sources)
        files = [os.path.realpath(x) for x in targets if x.is_file() or not x.exists()]
        if len(set(files)) < len(files):
            raise ValueError("two outputs have the same name; give each its own")
        if plot is not None:
            image_format(plot)
        suffix = "" if self.result is None else self.result.suffix.lower()
        if suffix in _NOT_TEXT and not (npz and suffix == ".npz"):
            kind = "npz or CSV" if npz else "plain text"
            raise ValueError(f"{result}: the output is {kind}; give it a name to match")

    @contextlib.contextmanager
    def writing(self, figure: "Figure | None" = None) -> Iterator[IO[str]]:
        """Yield the result's file. It and the figure are kept only if the block raises nothing."""
        with contextlib.ExitStack() as stack:
            file = sys.stdout if self.result is None else stack.enter_context(atomic(self.result))
            yield file
            file.flush()
            if self.plot is not None and figure is not None:
                image = render(figure, self.plot)
                stack.enter_context(atomic(self.plot, binary=True)).write(image)

    def write(self, report: Report) -> None:
        with self.writing(report.figure) as file:
            write_table(file, report)
        say(*report.summary)
