"""What a fit has found so far, and that as the content of fit.json."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from fracfem.cases.case import Fit
from fracfem.jobs.fitting import estimates
from fracfem.jobs.fitting.doubts import about_classical, about_starts, doubts_of
from fracfem.jobs.fitting.runs.residuals import ssr
from fracfem.jobs.fitting.runs.trials import Trial, Values
from fracfem.jobs.fitting.searching.descent import Optimum
from fracfem.jobs.results.records import Summary


@dataclass
class Findings:
    """Is filled in as the fit goes, so that one that is stopped can still report."""

    fit: Fit
    order: str | None  # the parameter that the classical model holds at 1
    trial: Trial | None = None  # the best so far
    optimum: Optimum | None = None  # of that trial, once the search has ended
    classical: Optimum | None = None
    ends: list[tuple[Values, float]] = field(default_factory=list)  # of each start, with its ssr
    notes: list[str] = field(default_factory=list)
    runs: int = 0

    @property
    def values(self) -> Values:
        """The best values so far."""
        return self.trial.values if self.trial else self.fit.values

    def settle(self, optimum: Optimum) -> None:
        self.trial, self.optimum = optimum.trial, optimum

    def doubts(self) -> Iterator[str]:
        """Yield the warnings of the best run, and then those of the fit."""
        yield from self.trial.warnings if self.trial else ()
        if self.optimum:
            yield from doubts_of(self.optimum)
            yield from about_starts(self.optimum, self.ends, self.fit.starts)
            if self.classical:
                yield from about_classical(self.optimum, self.classical)
        yield from self.notes

    def summary(self) -> Summary:
        """Return the entries of fit.json that are about the data. NaN stands for null."""
        trial, optimum, names = self.trial, self.optimum, list(self.fit.vary)
        unsettled = {"stderr": None, "interval": None, "at_bound": False}
        summary: Summary = {
            "parameters": {name: {"value": self.values[name], **unsettled} for name in names},
            "correlation": {name: dict.fromkeys(names) for name in names},
            "ssr": ssr(trial) if trial else math.nan,
            "points": sum(len(curve.values) for curve in self.fit.curves),
            "aic": estimates.aic(trial, len(names)) if trial else math.nan,
        }
        if optimum:
            summary["parameters"] = estimates.parameters(optimum)
            summary["correlation"] = estimates.correlation(optimum)
        if self.classical:
            summary["classical"] = {
                "parameters": estimates.parameters(self.classical),
                "ssr": ssr(self.classical.trial),
                "aic": estimates.aic(self.classical.trial, len(names) - 1),
            }
        return summary | {"runs": self.runs}
