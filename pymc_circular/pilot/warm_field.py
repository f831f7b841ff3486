"""The warm pilot for a latent field: new sites, and the old proposal moved to the new posterior."""

import numpy as np

from pymc_circular.engine.engine import Engine, Sites, Transition
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.schedule import Schedule, Update
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.mixture_proposal import MixtureProposal
from pymc_circular.kernels.standardised import Standardised
from pymc_circular.latent.checking import field_form
from pymc_circular.latent.field import LatentField
from pymc_circular.latent.sites import fit_sites, with_mean_correction
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.budget import STAGE_SHARE
from pymc_circular.pilot.draws import Draws
from pymc_circular.pilot.fields.modes import ModeSearch
from pymc_circular.pilot.search.screening import Search
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pilot.witnesses import unmet
from pymc_circular.steps.design import Design

_CHAINS, _WINDOWS, _WINDOW, _APPROACH = 6, 3, 16, 0.25
# In standard deviations of a hyperparameter: beyond a window's noise, and too far to follow.
_SHIFTED, _FARTHEST = 0.8, 4.0
_LEAST_ACCEPTED = 0.55  # of trajectories; the old step was tuned for 0.8 or more


def _sites_for(engine: Engine, field: LatentField, old: Sites, positions: Matrix) -> Sites:
    """There is one for each row of the data, so only their trends can be kept."""
    blank = Sites.blank(field.site_count)
    if old.trends is not None and old.trends.shape == field.trends(blank).shape:
        blank = blank._replace(trends=old.trends)
    sites = fit_sites(field, Standardiser(engine, blank), positions)
    return with_mean_correction(field, engine, sites, positions)


def _moved(update: Update, shift: Floats) -> Update:
    if isinstance(update, MixtureProposal):
        return update._replace(centres=update.centres + shift[update.coordinates])
    return update


def settle_field(
    trials: Trials,
    design: Design,
    field: LatentField,
    old: Tuning,
    discrete: Schedule,
    search: Search,
) -> Job[Tuning | None]:
    """None if the posterior has moved far, or another mode has turned up."""
    assert old.starts is not None and old.starts.standard is not None and old.sites is not None
    (main,), standard, engine = old.starts.regions, old.starts.standard, design.target.engine
    old_sites = old.sites
    hyper, inner = field.hyperparameters, old.schedule.updates[-1].updates
    places = standard.coordinates.searchsorted(hyper)
    positions, shift = main.draws, np.zeros(len(main.centre))
    ends = list(positions[np.linspace(0, len(positions) - 1, _CHAINS).astype(int)])

    def transition() -> Transition:
        moves = Standardised.of(*(_moved(update, shift) for update in inner))
        trials.evaluations += len(positions) * bool(field.site_count)
        sites = _sites_for(engine, field, old_sites, positions)
        return Transition(Schedule((*discrete.updates, moves)), sites=sites)

    for _ in range(_WINDOWS):
        if trials.budget.allow(_WINDOW, STAGE_SHARE) < _WINDOW:
            return None
        runs = yield from trials.run_chains(transition(), ends, _WINDOW, Keep(states=True))
        seen = Draws(runs, 1, _APPROACH)
        positions, ends = seen.states, seen.ends
        offsets = positions[:, hyper].mean(axis=0) - standard.centre[places]
        if not (abs(offsets) < _FARTHEST * standard.scale[places]).all():
            return None
        if (abs(offsets - shift[hyper]) > _SHIFTED * standard.scale[places]).any():
            shift[hyper] = offsets
        elif seen.per_trajectory("trajectories_accepted") > _LEAST_ACCEPTED:
            break
    else:
        return None

    found = transition()
    assert found.sites is not None
    if design.target.mismatch_of([field_form(engine, found.sites)], positions):
        return None
    main = main._replace(draws=positions, centre=positions.mean(axis=0), height=seen.lp.mean())
    standard = standard._replace(centre=standard.centre + shift[standard.coordinates])
    p0 = StartDistribution((main,), old.starts.spread, None, found.sites, standard)
    tuning = old._replace(schedule=found.schedule, starts=p0, sites=found.sites)
    own = ModeSearch(trials, design, field)
    if len(modes := own.modes([ends[0], *search.starts])) != 1:
        return None
    yield from search.widen(ends[:1])
    wider, unexplained = yield from own.with_witnesses(modes, tuning, search.modes, search.modes[0])
    if wider != modes or unexplained or (yield from unmet(trials, tuning, [modes[0].position])):
        return None
    return tuning
