"""Stage 3: run the pilot, if the request leaves anything to decide."""

import math
from functools import partial

import numpy as np

from pymc_circular.engine.engine import Engine
from pymc_circular.execution.scheduler import Call, Executor, drive
from pymc_circular.native import Matrix
from pymc_circular.pilot.coordinates import evaluate_at
from pymc_circular.pilot.pilot import run_pilot
from pymc_circular.pilot.search_starts import search_starts
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.starts import check_density, check_start_from
from pymc_circular.progress import Progress

_PROBED = 8  # positions at which the workers' arithmetic is compared


def tune_sampler(
    request: Request, compiled: CompiledModel, executor: Executor, progress: Progress
) -> Tuning:
    design, dispersal = compiled.design, compiled.new_dispersal()
    check_start_from(request, compiled, dispersal)
    if not compiled.needs_pilot:
        assert request.thin is not None
        return Tuning(design.untuned, None, None, request.thin, None, 0, dispersal.evaluations)

    trials = Trials(request.seed, executor.share, request.tune)
    given = compiled.initial_positions
    search = partial(search_starts, compiled.target, compiled.points, dispersal, given, trials.rng)
    starts = search()
    check_density(compiled, dispersal, starts)
    executor.require(Call(_densities, (np.array(starts[:_PROBED]),)))
    job = run_pilot(
        trials, design, dispersal, starts, search, request.draws, request.thin, progress.phase
    )
    (tuning,) = drive(executor, [job], progress.tick)
    least = max(request.starts, 2 * (request.max_coalescence or 0) + 1)
    return tuning._replace(thin=request.thin or max(tuning.thin, math.ceil(least / request.draws)))


def _densities(engine: Engine, positions: Matrix) -> Matrix:
    return evaluate_at(engine, positions).gradients
