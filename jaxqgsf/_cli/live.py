"""`filter` row by row: however it ends, a saved state matches the answers that were kept."""

import contextlib
import sys
from pathlib import Path

from jaxqgsf._cli.outputs import Outputs, say
from jaxqgsf._cli.stopping import last_actions, uninterrupted
from jaxqgsf._io.model_files.model_file import ModelFile
from jaxqgsf._io.streaming import LiveFilter, open_rows
from jaxqgsf._storage.output import write_table


def follow(
    file: ModelFile, log: Path | None, output: Path | None, resume: Path | None, save: Path | None
) -> None:
    """Answer each row as it is read. With no `log`, the rows come from standard input."""
    outputs = Outputs(output, None, (*file.sources, log), save)
    # The saved state may replace the one that was resumed from, but the answers may not.
    Outputs(output, None, [resume])
    file, rows = open_rows(file, log or sys.stdin.buffer)
    current = LiveFilter.start(file, resume)
    writing = contextlib.ExitStack()

    def finish(whole: bool) -> None:
        """Save the state if the answers are kept. A file of them is kept only if it is `whole`."""
        kept = outputs.result is None
        try:
            if whole:
                writing.close()
                kept = True
        finally:
            if kept and save is not None:
                current.save(save)

    def interrupted(_: int) -> None:
        try:
            # A signal is the usual end of a live log, so the answers so far are complete.
            finish(whole=log is None)
        except OSError as error:
            say(f"jaxqgsf: {error.filename or 'the output'}: {error.strerror or error}")

    with writing:
        table, whole = writing.enter_context(outputs.writing()), False
        last_actions.append(interrupted)
        try:
            for row in rows:
                following, answer = current.advance(row, say)
                # A signal must not come between an answer and its state.
                with uninterrupted:
                    write_table(table, answer)
                    table.flush()
                    current = following
            whole = True
        finally:
            with uninterrupted:
                last_actions.remove(interrupted)
                finish(whole)
