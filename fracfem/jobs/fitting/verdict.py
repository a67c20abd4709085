"""The sentence on whether the data favour a fractional order over the classical model."""

from scipy.special import fdtrc

from fracfem.jobs.fitting.doubts import misses_the_data
from fracfem.jobs.fitting.findings import Findings
from fracfem.jobs.fitting.patterns import streakiness
from fracfem.jobs.results.records import Summary

# By how much a fractional order must lower AIC, to be favoured at all and to be so clearly.
WEAK, CLEAR = 2, 10
# With few points AIC is easily lowered, so the F-test must also give chance less than this.
WEAK_CHANCE, CLEAR_CHANCE = 0.05, 0.005
QUESTION = "a fractional order over the classical model"


def verdict(summary: Summary, findings: Findings) -> str:
    """Weigh a fit against its classical rival."""
    classical, trial = summary["classical"], findings.trial
    assert trial is not None
    if misses_the_data(trial):
        return f"The model misses the data, so it cannot say whether they favour {QUESTION}."
    if summary["aic"] is None or classical["aic"] is None:
        return "The data are met exactly, so there is no scatter to weigh the two models by."
    gain, ratio = classical["aic"] - summary["aic"], classical["ssr"] / summary["ssr"]
    if gain < WEAK and summary["parameters"][findings.order]["stderr"] is None:
        return f"The data do not favour {QUESTION}, nor the reverse: they leave the order open."
    if gain < WEAK:
        return (
            f"The data do not favour {QUESTION}: "
            f"the fit's AIC is {'lower by only' if gain > 0 else 'higher by'} {abs(gain):.1f}."
        )
    freedom = summary["points"] - len(summary["parameters"])
    chance = fdtrc(1, freedom, (ratio - 1) * freedom)
    if chance > WEAK_CHANCE:
        return (
            f"The data do not favour {QUESTION}: the fit's AIC is lower by {gain:.1f}, "
            f"but with only {summary['points']} points that may be chance."
        )
    favour = "favour" if gain > CLEAR and chance < CLEAR_CHANCE else "weakly favour"
    times = f"{ratio:.1f}" if ratio < 100 else f"{ratio:,.0f}"
    streaks = ", though the streaks overstate that" if streakiness(trial) else ""
    return (
        f"The data {favour} {QUESTION}: ssr is {times} times smaller, and AIC lower by "
        f"{gain:.1f}{streaks}. "
        "That is no proof of a memory: what the case leaves out may bend a curve the same way."
    )
