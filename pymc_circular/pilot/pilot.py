"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

from collections.abc import Callable

from pymc_circular.execution.scheduler import Job
from pymc_circular.pilot.coupling.closing import couple
from pymc_circular.pilot.fallback import Fallback
from pymc_circular.pilot.findings import cause_of_failure, is_artefact, modes_to_try_instead
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.mixture import Mixture
from pymc_circular.pilot.search.screening import Search
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.warmup.windows import warm_up
from pymc_circular.steps.design import Design

_SEARCHES = 5  # of which the last must find nothing new
_FEWEST_BATCHES = 4  # of twenty starts; ten starts for each region seldom miss its like


def run_pilot(
    trials: Trials,
    design: Design,
    initialiser: Initialiser,
    search: Search,
    draws: int,
    thin: int | None,
    announce: Callable[[str], None] = lambda phase: None,
    fallback: Fallback | None = None,
) -> Job[Tuning]:
    """The `search` has been run. `draws` and any `thin` are those of the circles to come."""
    announce("Pilot: tuning")
    modes, ties, is_finished = search.modes, search.ties, search.is_finished
    best, review = modes[0], fallback.note if fallback else None
    main = yield from warm_up(trials, design, best, ties, review)
    if others := modes_to_try_instead(design, main, modes):
        is_finished &= is_artefact(design.target, best, others[0])
        best, modes = others[0], others
        main = yield from warm_up(trials, design, best, ties, review)
    if len(design.target.layout.discrete):
        initialiser.refuse_frozen(main.positions, trials.rng)
    mixture = Mixture(trials, design, ties, main)
    finding = cause_of_failure(trials, design, main)
    if not (finding or mixture.holds_mode(best)):
        modes = modes + (yield from search.widen([main.ends[0]]))
    for _ in range(0 if finding else _SEARCHES):
        has_grown = yield from mixture.absorb(modes, best)
        if not (has_grown and mixture.may_jump and mixture.is_complete):
            is_finished &= mixture.is_complete
            break
        # A run that weighs its regions can pass, so the search goes on until it finds no more.
        ends = [component.ends[0] for component in mixture.components]
        modes = yield from search.widen(ends, max(_FEWEST_BATCHES, len(ends) // 2))
    else:  # with a finding too, as no other mode has then been looked into
        is_finished = False
    announce("Pilot: measuring contraction")
    tuning = yield from couple(trials, design, initialiser, mixture, draws, thin, bool(finding))
    return tuning._replace(
        dropped_mass=mixture.dropped_mass, found_all_regions=is_finished, finding=finding
    )
