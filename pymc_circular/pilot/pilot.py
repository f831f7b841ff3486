"""The pilot from end to end. Nothing that it draws is kept, and all that it decides is frozen."""

from collections.abc import Callable, Sequence

from pymc_circular.execution.scheduler import Job
from pymc_circular.native import Floats
from pymc_circular.pilot.coupling.closing import couple
from pymc_circular.pilot.fallback import Fallback
from pymc_circular.pilot.findings import cause_of_failure, modes_to_try_instead
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.mixture import Mixture
from pymc_circular.pilot.search.modes import find_modes
from pymc_circular.pilot.search.screening import search
from pymc_circular.pilot.search.ties import find_ties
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
    starts: Sequence[Floats],
    more_starts: Callable[[], Sequence[Floats]],
    draws: int,
    thin: int | None,
    announce: Callable[[str], None] = lambda phase: None,
    fallback: Fallback | None = None,
) -> Job[Tuning]:
    """`draws` and any `thin` are those of the circles to come."""
    announce("Pilot: finding the posterior")
    modes, is_finished = yield from search(trials, design, starts, more_starts)
    ties, modes = yield from find_ties(trials, design, modes)

    announce("Pilot: tuning")
    best, review = modes[0], fallback.note if fallback else None
    main = yield from warm_up(trials, design, best, ties, review)
    if others := modes_to_try_instead(design, main, modes):
        best, modes = others[0], others
        main = yield from warm_up(trials, design, best, ties, review)
    if len(design.target.layout.discrete):
        initialiser.refuse_frozen(main.positions, trials.rng)
    mixture, finding = Mixture(trials, design, ties, main), cause_of_failure(trials, design, main)
    for _ in range(0 if finding else _SEARCHES):
        has_grown = yield from mixture.absorb(modes, best)
        if not (has_grown and mixture.may_jump and mixture.is_complete):
            is_finished &= mixture.is_complete
            break
        # A run that weighs its regions can pass, so the search goes on until it finds no more.
        batches = max(_FEWEST_BATCHES, len(mixture.components) // 2)
        starts = [start for _ in range(batches) for start in more_starts()]
        modes = yield from find_modes(trials, design.target, design.discrete_updates, starts)
    else:
        is_finished = False

    announce("Pilot: measuring contraction")
    tuning = yield from couple(trials, design, initialiser, mixture, draws, thin, bool(finding))
    return tuning._replace(
        dropped_mass=mixture.dropped_mass, found_all_regions=is_finished, finding=finding
    )
