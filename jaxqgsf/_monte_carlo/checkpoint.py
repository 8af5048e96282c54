"""The runs of a Monte Carlo study that are done: in memory, on disk, and in other processes."""

import dataclasses
import io
from pathlib import Path

import numpy as np

from jaxqgsf._monte_carlo.processes import exchange
from jaxqgsf._monte_carlo.scores import MonteCarloResult, Scores, from_arrays, to_arrays
from jaxqgsf._storage.output import PathLike
from jaxqgsf._storage.versions import load_arrays, save_arrays


class FinishedRuns:
    """The scores so far. Each run has its own row, so chunks may come in any order and size."""

    def __init__(self, names: list[str], runs: int, n: int, level: float, has_cost: bool) -> None:
        def blank() -> Scores:
            shapes = {"mse": (runs, n), "nees": runs, "coverage": (runs, n), "log_score": runs}
            shapes |= {"cost": runs} if has_cost else {}
            return Scores(**{k: np.full(x, np.nan) for k, x in shapes.items()}, failed={})

        self.result = MonteCarloResult({name: blank() for name in names}, level)
        self.done, self._earlier = np.zeros((2, runs), bool)

    def add(self, runs: np.ndarray, part: MonteCarloResult) -> None:
        """Record `part`, which has a row for each of `runs`. Runs beyond the last are ignored."""
        wanted = runs < len(self.done)
        for name, scores in self.result.items():
            for metric in scores._metrics:
                getattr(scores, metric)[runs[wanted]] = getattr(part[name], metric)[wanted]
            scores.failed.update((i, x) for i, x in part[name].failed.items() if i < len(self.done))
        self.done[runs[wanted]] = True
        self._earlier[runs[wanted]] = np.isin(runs[wanted], part.earlier_runs)

    def in_order(self) -> MonteCarloResult:
        """The result, with its failures sorted by run."""
        for scores in self.result.values():
            for run in sorted(scores.failed):
                scores.failed[run] = scores.failed.pop(run)
        return dataclasses.replace(self.result, earlier_runs=np.flatnonzero(self._earlier))

    def read(self, folder: PathLike, fingerprint: str, earlier: str | None) -> None:
        """Add a folder's chunks. Those with the `earlier` fingerprint used a replaced algorithm."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path in sorted(Path(folder).glob("runs-*.npz")):
            arrays = load_arrays(path, "monte carlo")
            if (stored := str(arrays["fingerprint"])) not in (fingerprint, earlier):
                raise ValueError(
                    f"{folder} holds another study, with a different seed, model, inputs, policy, "
                    "cost, methods or precision; choose another checkpoint folder"
                )
            runs, part = arrays["runs"], from_arrays(arrays)
            if stored != fingerprint:
                part = dataclasses.replace(part, earlier_runs=runs)
            self.add(runs, part)

    def share(self) -> None:
        """Give every process of a `jax.distributed` job the runs of all the others."""
        runs, buffer = np.flatnonzero(self.done), io.BytesIO()
        np.savez(buffer, runs=runs, **to_arrays(self._rows(runs)))
        for content in exchange(buffer.getvalue()):
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                self.add(arrays["runs"], from_arrays(arrays))

    def _rows(self, runs: np.ndarray) -> MonteCarloResult:
        def rows(scores: Scores) -> Scores:
            chosen = {x: getattr(scores, x)[runs] for x in scores._metrics}
            return Scores(**chosen, failed=scores.failed)

        scores = {k: rows(x) for k, x in self.result.items()}
        return MonteCarloResult(scores, self.result.level, np.flatnonzero(self._earlier))


def first_fingerprint(folder: PathLike) -> str | None:
    """The fingerprint of the study that the folder holds, or None if it holds none."""
    path = min(Path(folder).glob("runs-*.npz"), default=None)
    return None if path is None else str(load_arrays(path, "monte carlo")["fingerprint"])


def write_chunk(
    folder: PathLike, fingerprint: str, runs: np.ndarray, part: MonteCarloResult
) -> None:
    arrays = to_arrays(part) | {"runs": runs, "fingerprint": fingerprint}
    save_arrays(Path(folder) / f"runs-{runs[0]:010d}-{runs[-1]:010d}.npz", "monte carlo", arrays)
