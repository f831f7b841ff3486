"""The integral of a model's density, by a bridge from a fitted proposal to the draws."""

import numpy as np

from pymc_circular.analysis.comparing import proposal
from pymc_circular.analysis.comparing.bridge import Bridge, bridge
from pymc_circular.analysis.comparing.fits import Fit
from pymc_circular.analysis.comparing.variants import as_rows, function_of_draws
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.maps import IDENTITY
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.scheduler import Call, run_calls
from pymc_circular.chains.kernels.wrap_angles import TURN, WrapAngles
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pipeline.resources import usable_cores
from pymc_circular.tuning.pilot.tuning import Tuning

_PURPOSE = 4  # of its random numbers, apart from the run's
_FITTING_SHARE = 1 / 3  # of each chain
_MOST_ENTRIES, _AMPLE_DRAWS = 10**7, 4000  # beyond both, the draws are thinned to bound memory
_COSTLY_THINNING = 2  # under a map that must be built anew at each draw, as for a field
FEWEST_SHARED = 25  # draws in the overlap, below which the error itself is unreliable


def log_integral(fit: Fit, seed: int) -> Bridge:
    """Of the model's density as it is written, over the unconstrained scale."""
    rng = np.random.default_rng([seed, _PURPOSE])
    posterior = fit.stored.posterior
    with (
        fit.compiled() as compiled,
        open_executor(compiled.target.engine, usable_cores(), 1) as executor,
    ):
        target = compiled.target
        chains = posterior.sizes["chain"]
        tuning = fit.tuning.for_model(target.graph)
        count = chains * fit.stored.draws
        most = max(_MOST_ENTRIES // target.layout.size, _AMPLE_DRAWS)
        is_costly = not tuning.transition.maps[0].keeps_state and count >= _AMPLE_DRAWS
        step = max(-(-count // most), _COSTLY_THINNING if is_costly else 1)
        posterior = posterior.isel(draw=slice(None, None, step))
        unconstrain = function_of_draws(fit.model, posterior, compiled.points.unconstrained)
        positions = unconstrain(as_rows(fit.model, posterior))[:, target.kept]
        draws = np.arange(len(positions)) % posterior.sizes["draw"]
        is_early = draws < _FITTING_SHARE * posterior.sizes["draw"]
        turn = _kept_turn(tuning, target.layout.angles)
        positions[:, turn.coordinates] -= TURN * _turns_away(positions, turn)

        guess = tuning.mixture or _blank_mixture(target, positions[is_early])
        mixture = proposal.refitted(guess, target, positions[is_early])
        mixture.main.map.load()

        def log_ratios(rows: Matrix) -> Floats:
            is_inside = target.in_bounds(rows) & ~_turns_away(rows, turn).any(axis=1)
            blocks = np.array_split(rows[is_inside], executor.workers)
            calls = [Call(_log_ratios, (mixture, block)) for block in blocks]
            found = np.full(len(rows), np.nan)
            found[is_inside] = np.concatenate(run_calls(executor, calls))
            return found

        at_draws = log_ratios(positions[~is_early])
        at_proposed = log_ratios(proposal.draw(mixture, len(at_draws), rng))
    return bridge(at_draws.reshape(chains, -1), at_proposed[None])


def _kept_turn(tuning: Tuning, angles: Ints) -> WrapAngles:
    """An angle is integrated over one turn."""
    wraps = [update for update in tuning.schedule.leaves() if isinstance(update, WrapAngles)]
    return wraps[-1] if wraps else WrapAngles(angles, np.zeros(len(angles)))


def _turns_away(positions: Matrix, turn: WrapAngles) -> Matrix:
    return np.rint((positions[:, turn.coordinates] - turn.centre) / TURN)


def _blank_mixture(target: Target, positions: Matrix) -> Mixture:
    """For a run that had no pilot."""
    metric = Metric.identity(coordinates_of(target.continuous))
    centre = positions.mean(axis=0)
    values = positions[0, target.layout.discrete]
    spread = positions.std(axis=0)
    return Mixture((Component(IDENTITY, metric, centre, spread, metric.scale, positions, values),))


@np.errstate(all="ignore")
def _log_ratios(engine: Engine, mixture: Mixture, rows: Matrix) -> Floats:
    lp = mixture.main.map.log_densities(engine, rows)
    is_possible = np.isfinite(lp)
    ratios = np.full(len(lp), np.nan)
    if is_possible.any():
        ratios[is_possible] = lp[is_possible] - proposal.log_density(mixture, rows[is_possible])
    return ratios
