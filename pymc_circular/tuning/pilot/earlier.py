"""A warm start: an earlier run's main component, as the first guess of the usual warm-up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import NORMAL
from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.engine.schedule import Schedule, is_tunable
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.chains.kernels.indicator_gibbs import IndicatorGibbs
from pymc_circular.chains.kernels.mixture_proposal import MixtureProposal
from pymc_circular.graph.density.agreement import evenly
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.held import Held
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.pilot.warmup.guess import CHAINS, Guess, Kind
from pymc_circular.tuning.pilot.warmup.step_size import FRESH_STEP
from pymc_circular.tuning.steps.design import Design

_TRIED = 8  # of the old draws, which must all be possible still


class WarmStart(NamedTuple):
    tuning: Tuning
    is_sound: bool  # whether that run had automatic steps, and passed
    variables: list[Any]  # as in its fingerprint
    digest: str  # of the tuning, by which a checkpoint knows it

    def positions(self, design: Design) -> list[Floats]:
        """One in each old region."""
        mixture = self.tuning.mixture
        if mixture is None or len(mixture.main.centre) != design.target.layout.size:
            return []
        return [component.draws[-1] for component in mixture.components]

    def guess(self, kinds: Sequence[Kind]) -> tuple[Kind, Guess] | None:
        if not (self.tuning.mixture and self._may_serve(kinds[0], self.tuning.mixture.main)):
            return None
        main = self.tuning.mixture.main
        for kind in kinds:
            if fresh := kind.resume(main):
                sampler = self._as_tuned(fresh.sampler, main)
                return kind, Guess(sampler, evenly(main.draws, CHAINS), fresh.refit, main)
        return None

    def _may_serve(self, kind: Kind, main: Component) -> bool:
        """Ties rest on the data, so a run that has any starts afresh."""
        old, design, target = self.tuning, kind.design, kind.design.target
        if not (self.is_sound and design.automatic and self.positions(design)):
            return False
        has_ties = any(isinstance(update, IndicatorGibbs) for update in old.schedule.leaves())
        if old.thin_needed or old.was_hurried or has_ties or kind.search.ties:
            return False
        continuous = coordinates_of(target.continuous)
        if not (len(continuous) and np.array_equal(main.metric.coordinates, continuous)):
            return False
        kind.trials.evaluations += _TRIED
        return bool((target.densities(evenly(main.draws, _TRIED)) > -np.inf).all())

    def _as_tuned(self, fresh: Sampler, main: Component) -> Sampler:
        old = self.tuning.schedule
        hmc = next(update for update in old.leaves() if isinstance(update, HMC))
        scale = np.array([FRESH_STEP]) if hmc.force == NORMAL else hmc.scale
        sampler = fresh.with_hmc(metric=hmc.metric, scale=scale, path_length=hmc.path_length)
        proposals = [update for update in old.leaves() if isinstance(update, MixtureProposal)]
        return replace(
            sampler,
            discrete=_with_old_scales(fresh.discrete, old),
            held=Held.of(fresh.map.held, main, proposals),
            divergence=main.divergence,
        )


def _with_old_scales(discrete: Schedule, old: Schedule) -> Schedule:
    """The updates themselves are new, since their terms are numbered by the rows of the data."""
    new, known = ([x.scale for x in each.leaves() if is_tunable(x)] for each in (discrete, old))
    is_alike = list(map(len, new)) == list(map(len, known[: len(new)]))
    return discrete.with_scales(known) if is_alike else discrete
