"""What happened in a run, in words, and what to try when it failed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.circle.plan import default_max_coalescence
from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.progress import WORTH_SAYING, as_duration
from pymc_circular.results import bounds
from pymc_circular.results.panels import Element
from pymc_circular.results.regions import region_notes
from pymc_circular.results.stored import Run, read_run

# Shares of the circle beyond which meeting is slow. For geometric times, either one puts the
# theorem's bound at roughly 0.01 to 0.1.
_SLOW_LONGEST = 1 / 4
_SLOW_MEDIAN = 1 / 10

# With fewer auxiliary starts, a mode that attracts half of them is too easily missed.
_ENOUGH_STARTS = 5
_ENOUGH_STARTS_PER_REGION = 4

# A suggested circle lasts this many mean meeting times, within these multiples of the failed one.
# It is fewer than the pilot asks for, whose estimate rests on far fewer starts.
_MEETINGS_PER_CIRCLE = 25
_LEAST_GROWTH, _MOST_GROWTH = 4, 20

# In standard deviations: chains this close have been drawn together, but are not yet equal.
_CLOSE_GAP = 0.01

_MOST_NAMED = 5
_OR_REWRITE = "or another way of writing that part of the model. Please report this."
_MISMATCH_REMEDIES = {
    Source.COMPILER: f'sample_circular(backend="numba"), {_OR_REWRITE}',
    Source.NUMBA: "Another way of writing that part of the model. Please report this.",
    Source.FIELD: f"sample_circular(reparameterize=False), {_OR_REWRITE}",
    Source.SUM: f"sample_circular(marginalize=False), {_OR_REWRITE}",
    Source.CUT_SUM: "sample_circular(marginalize=False), which puts no limit on a count.",
}
_STOPS = {"time_limit": "the run reached its time limit", "interrupt": "the run was interrupted"}


class Concern(NamedTuple):
    """A reason for doubt that falls short of failure."""

    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{self.finding} ({self.advice})"


def closing_line(idata: Any) -> str:
    """One line on how the circles and their starts fared."""
    run = read_run(idata)
    line = as_sentence(outcome(run))
    if not run.failed and (found := concerns(run)):
        line += f" Caution: {'; '.join(map(str, found))}."
    return line if run.failed else " ".join([line, *region_notes(run)])


def failure_message(idata: Any) -> str | None:
    """What went wrong and what to try; None if every circle closed and every start met."""
    run = read_run(idata)
    return failure_report(run) if run.failed else None


def failure_report(run: Run, other_findings: Sequence[str] = ()) -> str:
    """Lines on what failed, on anything else that was found, and on what to try."""
    if run.density_mismatch:
        return account_of_mismatch(run.density_mismatch)
    if run.stopped_by:
        return _account_of_stop(run)
    also = [f"Also, {finding}." for finding in other_findings]
    advice = [f"- {remedy}" for remedy in _remedies(run)]
    return "\n".join([*_account_of_failure(run), *also, "What to try:", *advice])


def account_of_mismatch(mismatch: Mismatch) -> str:
    return (
        f"As the model was compiled, {mismatch}.\nThe draws may not represent the posterior.\n"
        f"What to try:\n- {_MISMATCH_REMEDIES[mismatch.source]}"
    )


def outcome(run: Run) -> str:
    """A clause on closure and meeting times, with any bad news first."""
    if run.density_mismatch:
        return f"as the model was compiled, {run.density_mismatch}"
    if run.stopped_by and run.failed:
        return f"{_STOPS[run.stopped_by]} before every start had been followed; {closure(run)}"
    if run.wrap and run.censored.any() and not run.open_circles.any():
        return f"{_meetings(run)}, although {closure(run)}"
    return f"{closure(run)}; {_meetings(run)}"


def closure(run: Run) -> str:
    """A clause on which circles closed."""
    total, still_open = run.chains.size, int(run.open_circles.sum())
    if not run.wrap:
        return "not wrapped (wrap=False)"
    if total == 1:
        return "the circle did not close" if still_open else "the circle closed"
    if still_open:
        return f"{still_open} of {total} circles did not close"
    return "both circles closed" if total == 2 else f"all {total} circles closed"


def concerns(run: Run) -> list[Concern]:
    """Why closed circles and starts that met might still not be enough."""
    found = []
    if run.divergences:
        advice = (
            "starts may have met while all avoiding part of the posterior; raise target_accept "
            "or reparameterise"
        )
        found.append(Concern(_count(run.divergences, "divergence"), advice))
    if not run.wrap:
        found.append(Concern("an ordinary chain", "discard its burn-in"))
    if _is_slow(run):
        finding = f"meeting took up to {run.times.max() / run.transitions:.0%} of the run"
        found.append(Concern(finding, f"try {_longer_circle(run)}"))
    if bounds.tail_is_too_long(run.times[run.auxiliary], run.censored[run.auxiliary]):
        advice = "others might not meet at all; see where they lingered with plot_circle"
        found.append(Concern("the slowest starts were far slower than the rest", advice))
    auxiliary = int(run.auxiliary.sum())
    # A region that the circles themselves visit needs no start to speak for it.
    unvisited = run.region_count - len(np.unique(run.region))
    regions = min(run.start_regions, 1 + unvisited) if run.region_count else run.start_regions
    enough = max(_ENOUGH_STARTS, _ENOUGH_STARTS_PER_REGION * regions)
    if auxiliary < enough:
        advice = f"{auxiliary} besides the chain's own; try starts={max(10, enough + 1)}"
        found.append(Concern("too few starts to reveal separate modes", advice))
    if run.stopped_by:
        advice = "those that finish first tend to have met soonest; extend(idata) runs the rest"
        found.append(Concern(f"{_STOPS[run.stopped_by]} before every circle had finished", advice))
    if run.pilot_was_hurried:
        advice = "it may have missed a mode or a neck; allow more time"
        found.append(Concern("the pilot was cut short to fit the time limit", advice))
    if run.was_shortened:
        advice = "fewer draws can show less; lengthen them with extend"
        found.append(Concern("the circles were shortened to fit the time limit", advice))
    if not run.found_all_regions:
        advice = "the draws may lack some; give a point in each as initvals, or use pm.sample_smc"
        found.append(Concern("the search for separate modes ended unfinished", advice))
    return found


def _account_of_stop(run: Run) -> str:
    burn_in = " An unclosed chain begins at a far start, so its first draws are burn-in."
    return (
        f"{as_sentence(outcome(run))}\nThe draws may not represent the posterior."
        f"{burn_in * bool(run.open_circles.any())}\nWhat to try:\n- extend(idata) finishes the run."
    )


def _account_of_failure(run: Run) -> list[str]:
    """Sentences on what failed, where, and in which variables."""
    sentences = [as_sentence(outcome(run)), "The draws may not represent the posterior."]
    if run.start_regions > 1:
        doubt = ", or stretches of a funnel's neck," if run.divergences else ""
        sentences.append(f"Separate modes{doubt} were found, but could not be weighed.")
        if run.start_region_values:
            sentences.append(f"In them, {run.start_region_values}.")
    if run.thin_needed and not run.pilot_finding:
        sentences.append(
            "The pilot's trials met too slowly for a default run to pass, so this one was kept "
            "short."
        )
    if run.chains.size > 1:
        affected = run.chains[run.failed_chains]
        sentences.append(f"Chains affected: {_listing([str(chain) for chain in affected])}.")
    if run.censored.any():
        sentences.append(_unmet_variables(run))
    if run.divergences:
        sentences.append(f"The draws also include {_count(run.divergences, 'divergence')}.")
    return sentences


def _remedies(run: Run) -> list[str]:
    """Sentences on what to try after a failure, with what the evidence favours first."""
    if run.pilot_finding:
        return [run.pilot_finding]
    longer = f"A longer circle: {_longer_circle(run)}."
    reparameterise = (
        "A reparameterisation by hand, or firmer priors on those variables: chains meet slowly "
        "where the posterior's shape varies in a way that the pilot has not mapped."
    )
    signs = _signs_of_modes(run)
    modes = (
        f"Look for separate modes with plot_circle{f' ({signs})' if signs else ''}. A longer "
        "circle seldom joins them, but a constraint can keep the model to one."
        + " Leave out any `step`, so that the pilot adds jumps."
        * run.has_own_steps
    )
    # The neck of a funnel traps starts just as a separate mode does; divergences tell them apart.
    if run.divergences:
        general = [reparameterise, modes, longer] if signs else [reparameterise, longer, modes]
    elif signs:
        general = [modes, reparameterise, longer]
    else:
        general = [longer, reparameterise, modes]
    return _remedies_in_settings(run) + general


def unmet_gaps(run: Run) -> dict[str, float]:
    """The largest gap of each free variable that had not met, widest first."""
    gaps = run.gaps[run.censored]
    widest = np.where(np.isnan(gaps), np.inf, gaps).max(axis=0, initial=0.0)
    order = np.argsort(-widest, kind="stable")
    return {run.free_variables[i]: float(widest[i]) for i in order if widest[i] > 0}


def widest_element(run: Run, variable: str) -> Element | None:
    """Where an unmet variable's largest gap was, if the posterior has that element."""
    column = run.free_variables.index(variable)
    start = np.argmax(run.gaps[run.censored][:, column])
    element = Element(variable, int(run.gap_indices[run.censored][start, column]))
    return element if element in run.labels else None


def _meetings(run: Run) -> str:
    times = run.times[run.counted]
    noun = "start" if run.wrap else "other start"
    if times.size == 0:
        return "no other starts were tried"
    if run.censored.any():
        return (
            f"{run.censored.sum()} of {_count(times.size, noun)} had not met the chain after "
            f"{_count(run.times[run.censored].max(), 'transition')}"
        )
    who = f"all {times.size} {noun}s" if times.size > 1 else f"the only {noun}"
    return (
        f"{who} met the chain within {times.max()} of {_count(run.transitions, 'transition')} "
        f"(median {np.median(times):.0f})"
    )


def _unmet_variables(run: Run) -> str:
    gaps = unmet_gaps(run)
    if not gaps:
        return "Every variable had met; only a momentum still differed."
    unit = "pilot standard deviations" if run.start_regions else "units of the sampler's scale"
    named = []
    for name, gap in gaps.items():
        element = widest_element(run, name)
        named.append(f"{run.labels[element] if element else name} ({float(f'{gap:.2g}'):g})")
    return f"Variables that had not met, each at its widest gap, in {unit}: {_listing(named)}."


def _remedies_in_settings(run: Run) -> list[str]:
    found = []
    if run.censored.any():
        widest = max(unmet_gaps(run).values(), default=0.0)
        if _was_cut_short(run):
            found.append(
                f"More time for each start: max_coalescence={run.max_coalescence} is below the "
                f"default of {default_max_coalescence(run.transitions)}."
            )
        if widest == 0:
            found.append("A RefreshMomentum step at the end of the schedule.")
        elif widest < _CLOSE_GAP:
            found.append(
                "If you chose the steps, a RandomGridMetropolis update with w well above "
                f"{widest:.1g}: the chains came close without becoming equal."
            )
    return found


def _signs_of_modes(run: Run) -> str:
    signs = []
    if run.start_regions > 1:
        signs.append(f"the pilot found {run.start_regions} separate regions")
    met = run.times[run.counted & ~run.censored]
    # Slow mixing spreads the times right up to the cap; a barrier splits them into quick and never.
    is_split = met.size >= 2 and run.censored.any() and 4 * met.max() < run.max_coalescence
    if is_split and max(unmet_gaps(run).values(), default=0.0) > 1:
        signs.append(f"the starts that met needed at most {_count(met.max(), 'transition')}")
    return ", and ".join(signs)


def _is_slow(run: Run) -> bool:
    shares = run.times[run.counted] / run.transitions
    return shares.size > 0 and (shares.max() > _SLOW_LONGEST or np.median(shares) > _SLOW_MEDIAN)


def _was_cut_short(run: Run) -> bool:
    return not run.thin_needed and run.max_coalescence < default_max_coalescence(run.transitions)


def _longer_circle(run: Run) -> str:
    meetings = np.count_nonzero(run.counted & ~run.censored)
    # If nothing met, the total wait is a low estimate of the mean.
    mean = run.times[run.counted].sum() / max(meetings, 1)
    wanted = math.ceil(_MEETINGS_PER_CIRCLE * mean / run.transitions)
    growth = min(max(wanted, _LEAST_GROWTH), _MOST_GROWTH)
    growth = max(growth, math.ceil(run.thin_needed / run.thin))
    or_more = " or more" if wanted > growth or run.thin_needed else ""
    seconds = run.transition_time * run.transitions * growth * run.chains.size
    price = f" (about {as_duration(seconds)} on one core)" if seconds > WORTH_SAYING else ""
    return (
        f"thin={run.thin * growth} with draws={run.transitions // run.thin}, for "
        f"{run.transitions * growth} transitions{or_more}{price}"
    )


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _listing(items: list[str]) -> str:
    rest = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
