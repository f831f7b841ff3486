"""Draw the circles' starts from p0, and check the model at some of them."""

import itertools
from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import Request
from pymc_circular.tuning.pilot.dispersal import dispersed_starts
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.tuning import Tuning

_START_PURPOSE, _TRIAL_PURPOSE = 2, 3
_ATTEMPTS = 1000
_CHECKED = 3  # positions, and calls at one position


def check_density(
    compiled: CompiledModel, initialiser: Initialiser, starts: Sequence[Floats]
) -> None:
    """Raise for what shows only when the density is evaluated."""
    target, positions = compiled.target, starts[:_CHECKED]
    if target.engine.calls_python:
        initialiser.evaluations += _CHECKED
        if len({target.density(positions[0]) for _ in range(_CHECKED)}) > 1:
            raise ValueError(
                "The log density is random: it differs between calls at the same point, so "
                "coupled chains could never meet. Make the model's Python Op deterministic, "
                "for instance by seeding its simulator afresh in every call."
            )
    initialiser.refuse_pinned(np.array(positions))
    compiled.design.check_conditionals(positions)


def check_start_from(request: Request, compiled: CompiledModel, initialiser: Initialiser) -> None:
    """A faulty callable should not have to wait for the pilot."""
    if request.start_from != "pilot":
        rng = np.random.default_rng([request.seed, _START_PURPOSE])
        _draw_requested(request, compiled, initialiser, rng)


@np.errstate(all="ignore")
def draw_starts(
    request: Request,
    compiled: CompiledModel,
    mixture: Mixture | None,
    initialiser: Initialiser,
    chain: int,
) -> Matrix:
    rng = np.random.default_rng([request.seed, _START_PURPOSE, chain + 1])
    if mixture and request.start_from == "pilot":
        positions = list(
            itertools.islice(dispersed_starts(mixture, initialiser, rng), request.starts)
        )
    else:
        positions = [
            _draw_requested(request, compiled, initialiser, rng) for _ in range(request.starts)
        ]
    if mixture:  # so that no known mode goes untried; the chain's own start is left to p0
        own = mixture.witnesses[chain :: request.chains][: request.starts - 1]
        positions[1 : 1 + len(own)] = own
    elif chain == 0:  # no pilot has made these checks
        check_density(compiled, initialiser, positions)
        initialiser.refuse_frozen(np.array(positions[:1]), rng)
    return compiled.design.with_momentum(np.array(positions), rng)


def with_witnesses(tuning: Tuning, request: Request) -> Tuning:
    """A draw from each region is one too, unless all starts are drawn round the only region."""
    if (mixture := tuning.mixture) is None:
        return tuning
    witnesses = list(mixture.witnesses)
    has_room = len(witnesses) <= request.chains * (request.starts - 1)
    if len(mixture.components) > 1 or request.start_from != "pilot":
        witnesses += [each.draws[-1] for each in mixture.components]
    return tuning._replace(
        mixture=mixture._replace(witnesses=np.reshape(witnesses, (-1, len(mixture.main.centre)))),
        found_all_regions=tuning.found_all_regions and has_room,
    )


def typical_states(request: Request, compiled: CompiledModel, tuning: Tuning, count: int) -> Matrix:
    """The pilot's own draws, for trials of the tuned transition; or starts, if no pilot ran."""
    rng = np.random.default_rng([request.seed, _TRIAL_PURPOSE])
    if tuning.mixture is None:
        initialiser = compiled.new_initialiser()
        positions = np.array(
            [_draw_requested(request, compiled, initialiser, rng) for _ in range(count)]
        )
    else:
        positions = tuning.transition.state_at(rng.choice(tuning.mixture.main.draws, count))
    return compiled.design.with_momentum(np.array(positions), rng)


def _draw_requested(
    request: Request, compiled: CompiledModel, initialiser: Initialiser, rng: np.random.Generator
) -> Floats:
    target, points = compiled.target, compiled.points
    for _ in range(_ATTEMPTS):
        if request.start_from == "prior":
            position = points.from_prior(rng)
        else:
            position = points.from_constrained(request.start_from(rng), "`start_from`")
        if initialiser.is_possible(position := position[target.kept]):
            return position + 0.0
    terms = target.graph.impossible_terms(position) if target.in_bounds(position) else []
    raise SamplingError(
        f"`start_from` gave no start with a finite log density in {_ATTEMPTS} tries"
        + (f"; at the last it is not finite for {', '.join(map(repr, terms))}" if terms else "")
        + '. Check the data, or use `start_from="pilot"`.'
    )
