"""The integral of a model's density, by a bridge from a fitted proposal to the draws."""

import numpy as np

from pymc_circular.comparing.bridge import Bridge, bridge
from pymc_circular.comparing.fits import Fit
from pymc_circular.comparing.proposal import Proposal, fit_proposal
from pymc_circular.comparing.spaces import Space, space_of
from pymc_circular.comparing.variants import as_rows, function_of_draws
from pymc_circular.execution.executors import open_executor
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline.fields import with_field
from pymc_circular.pipeline.resources import usable_cores

_PURPOSE = 4  # of its random numbers, apart from the run's
_FITTING_SHARE = 1 / 3  # of each chain
_MOST_ENTRIES, _AMPLE_DRAWS = 10**7, 4000  # beyond both, the draws are thinned to bound memory
_FIELD_THINNING = 2  # each draw costs two factorisations, where the run's cost about one
FEWEST_SHARED = 25  # draws in the overlap, below which the error itself is unreliable


def log_integral(fit: Fit, seed: int) -> Bridge:
    """Of the model's density as it is written, over the unconstrained scale."""
    rng, posterior = np.random.default_rng([seed, _PURPOSE]), fit.stored.posterior
    with (
        fit.compiled() as compiled,
        open_executor(compiled.target.engine, usable_cores(), 1) as executor,
    ):
        target, chains = compiled.target, posterior.sizes["chain"]
        count, most = (
            chains * fit.stored.draws,
            max(_MOST_ENTRIES // target.layout.size, _AMPLE_DRAWS),
        )
        step = max(
            -(-count // most), _FIELD_THINNING if fit.tuning.sites and count >= _AMPLE_DRAWS else 1
        )
        posterior = posterior.isel(draw=slice(None, None, step))
        unconstrain = function_of_draws(fit.model, posterior, compiled.points.unconstrained)
        positions = unconstrain(as_rows(fit.model, posterior))[:, target.kept]
        draws = np.arange(len(positions)) % posterior.sizes["draw"]
        is_early = draws < _FITTING_SHARE * posterior.sizes["draw"]
        space = space_of(target, with_field(fit.tuning, target), positions, is_early, executor)

        early, late = space.guess.folded(space.draws[is_early]), space.draws[~is_early]
        proposal = fit_proposal(space.guess, early, space.evaluate(early), space.groups)
        at_draws, at_proposed = (
            _log_ratios(x, space, proposal) for x in (late, proposal.draw(len(late), rng))
        )
    return bridge(at_draws.reshape(chains, -1), at_proposed[None])


@np.errstate(all="ignore")
def _log_ratios(rows: Matrix, space: Space, proposal: Proposal) -> Floats:
    lp = space.evaluate(rows)[:, -1]
    is_possible, ratios = np.isfinite(lp), np.full(len(lp), np.nan)
    ratios[is_possible] = lp[is_possible] - proposal.log_density(rows[is_possible])
    return ratios
