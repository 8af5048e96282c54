"""The results of a Monte Carlo study, and how they are stored."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._storage.output import PathLike
from jaxqgsf._storage.versions import load_arrays, save_arrays

METRICS = ("mse", "nees", "coverage", "log_score")


@dataclasses.dataclass(frozen=True)
class Scores:
    r"""One method's scores for each run, averaged over its steps. A run that failed has NaN.

    With $e_t$ for the true state less the filtered mean, and $P_t$ for the filtered covariance:

    Attributes:
        mse: (runs, n), the mean of $e_{t,i}^2$.
        nees: (runs,), the mean of $e_t^\top P_t^{-1} e_t$, which should average n. A direction in
            which $P_t$ has no variance is left out, here and in `log_score`.
        coverage: (runs, n), how often each true state lay in its credible interval.
        log_score: (runs,), the filter's log density at the true state; for particles and grids, a
            Gaussian's with their moments.
        failed: The reason, by the number of each run that failed.
        cost: (runs,), the mean of the study's `cost`, or None if it had none.
    """

    mse: Float[np.ndarray, "runs n"]
    nees: Float[np.ndarray, " runs"]
    coverage: Float[np.ndarray, "runs n"]
    log_score: Float[np.ndarray, " runs"]
    failed: dict[int, str]
    cost: Float[np.ndarray, " runs"] | None = None

    @property
    def _metrics(self) -> tuple[str, ...]:
        return METRICS if self.cost is None else (*METRICS, "cost")

    def mean(self, metric: str) -> Float[np.ndarray, " *n"]:
        """A score's mean over the runs that did not fail.

        Args:
            metric: "mse", "nees", "coverage", "log_score" or "cost".

        Returns:
            (n,) for "mse" and "coverage", else a scalar.
        """
        x = self._kept(metric)
        return x.mean(0) if len(x) else np.full(x.shape[1:], np.nan)

    def standard_error(self, metric: str) -> Float[np.ndarray, " *n"]:
        """The standard error of `mean`: the runs' standard deviation over the root of their number.

        Args:
            metric: As for `mean`.

        Returns:
            The shape of `mean`'s result; NaN with fewer than two runs.
        """
        x = self._kept(metric)
        return x.std(0, ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.full(x.shape[1:], np.nan)

    def _kept(self, metric: str) -> np.ndarray:
        if metric not in self._metrics:
            raise ValueError(f"metric must be one of {', '.join(self._metrics)}; got {metric!r}")
        return np.delete(getattr(self, metric), list(self.failed), axis=0).astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class MonteCarloResult(Mapping[str, Scores]):
    """What `monte_carlo` returns: a mapping from each method's name to its `Scores`.

    It prints as a table. The scores are `mse`, `nees`, `coverage` and `log_score`, with a row for
    each run, and `failed`; their `mean(metric)` and `standard_error(metric)` sum the runs up.

    Attributes:
        scores: The same mapping, as a dict.
        level: The probability of the credible intervals.
        earlier_runs: The numbers of the runs that a checkpoint kept from an earlier release, whose
            `GSF` had a reduction that has since been replaced. The printed table says so too.

    Example:
        ```python
        study = qg.monte_carlo(0, model, runs=8, steps=100, methods=qg.KalmanFilter())
        scores = study["KalmanFilter"]
        assert scores.mse.shape == (8, 1) and not scores.failed
        print(scores.mean("nees"), scores.standard_error("nees"))
        ```
    """

    scores: dict[str, Scores]
    level: float
    earlier_runs: Int[np.ndarray, " k"] = dataclasses.field(
        default_factory=lambda: np.zeros(0, int)
    )

    def __getitem__(self, name: str) -> Scores:
        return self.scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def __str__(self) -> str:
        rows = [["method", "failed", "MSE", "NEES", f"{100 * self.level:g}% coverage", "log score"]]
        rows[0] += ["cost"] * any(x.cost is not None for x in self.values())
        for name, scores in self.items():
            columns = (
                [name],
                [str(len(scores.failed))],
                *(_cells(scores, x) for x in scores._metrics),
            )
            rows += map(list, itertools.zip_longest(*columns, fillvalue=""))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if count := len(self.earlier_runs):
            lines.append(f"{count} runs are from an earlier release, with another reduction.")
            later = np.delete(np.arange(len(next(iter(self.values())).nees)), self.earlier_runs)
            lines += [f"The default changed from run {run} on." for run in later[:1]]
        return "\n".join(lines)

    def save(self, path: PathLike) -> None:
        """Write it as an npz file of plain arrays.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Example:
            ```python
            qg.monte_carlo(0, model, runs=8, steps=100, methods=qg.KalmanFilter()).save("study.npz")
            ```
        """
        save_arrays(path, "monte carlo", to_arrays(self))

    @classmethod
    def load(cls, path: PathLike) -> "MonteCarloResult":
        """Read what `save` wrote, in this release or an earlier one. Nothing is unpickled.

        Args:
            path: The file.

        Returns:
            The result.

        Raises:
            ValueError: If the file is not a saved study, or is of a later version.

        Example:
            ```python
            qg.monte_carlo(0, model, runs=8, steps=100, methods=qg.KalmanFilter()).save("study.npz")
            assert list(qg.MonteCarloResult.load("study.npz")) == ["KalmanFilter"]
            ```
        """
        return from_arrays(load_arrays(path, "monte carlo"))


def _cells(scores: Scores, metric: str) -> list[str]:
    """The table's entries for a metric: one for each state, or a single one."""
    pairs = zip(np.ravel(scores.mean(metric)), np.ravel(scores.standard_error(metric)), strict=True)
    return [f"{mean:.5g} ± {error:.2g}" for mean, error in pairs]


def to_arrays(result: MonteCarloResult) -> dict[str, Any]:
    arrays: dict[str, Any] = {"methods": list(result), "level": result.level}
    arrays["earlier_runs"] = np.asarray(result.earlier_runs, np.int64)
    for i, scores in enumerate(result.values()):
        arrays |= {f"{metric}_{i}": getattr(scores, metric) for metric in scores._metrics}
        arrays[f"failed_runs_{i}"] = np.array(list(scores.failed), np.int64)
        arrays[f"failed_reasons_{i}"] = np.array(
            [x.encode() for x in scores.failed.values()], bytes
        )
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> MonteCarloResult:
    scores = {}
    for i, name in enumerate(arrays["methods"].tolist()):
        reasons = (x.decode() for x in arrays[f"failed_reasons_{i}"].tolist())
        failed = dict(zip(arrays[f"failed_runs_{i}"].tolist(), reasons, strict=True))
        # A cost came with version 3.
        metrics = {x: arrays[f"{x}_{i}"] for x in METRICS}
        scores[name] = Scores(**metrics, failed=failed, cost=arrays.get(f"cost_{i}"))
    # Files of version 1 do not list earlier runs.
    earlier = arrays.get("earlier_runs", np.zeros(0, np.int64))
    return MonteCarloResult(scores, float(arrays["level"]), earlier)
