"""Read the tuning of format 2, in which the regions of the starts and of the jumps stood apart."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_circular.chains.engine.maps import IDENTITY, Map
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.schedule import Schedule, Update
from pymc_circular.chains.kernels.region_jump import RegionJump
from pymc_circular.chains.kernels.within_region import WithinRegion
from pymc_circular.graph.latent.map import FieldMap
from pymc_circular.tuning.pilot.tuning import Tuning


def _tuning(
    schedule: Schedule,
    transport: Map | None,
    starts: Any,
    sites: Any = None,
    field_names: tuple[str, ...] = (),
    mixing_time: float = 0.0,
    **same: Any,
) -> Tuning:
    mixture = None
    if starts:
        main = FieldMap(field_names, sites) if sites else starts.transport or IDENTITY
        components = _components(starts, main, max(mixing_time, 1.0))
        mixture = Mixture(components, witnesses=getattr(starts, "witnesses", np.empty((0, 0))))
        if atlas := getattr(schedule.updates[0], "atlas", None):
            mixture = _with_atlas(mixture, atlas)
    return Tuning(
        schedule._replace(updates=tuple(map(_update, schedule.updates))), mixture=mixture, **same
    )


def _update(old: Any) -> Update:
    if not isinstance(old, SimpleNamespace):
        return old
    return WithinRegion(old.updates) if hasattr(old, "updates") else RegionJump(old.numbers_orders)


def _components(starts: Any, main_map: Map, correlation_time: float) -> tuple[Component, ...]:
    """Only the first region had a map. Under a field, its draws and centre were positions.

    Its states are kept to the bit, since a checkpoint knows its finished work by the starts.
    """
    found = []
    for region in starts.regions:
        metric = region.metric
        discrete = np.delete(np.arange(len(region.centre)), region.metric.coordinates)
        values = np.rint(region.centre[discrete])
        spread = starts.spread.copy()
        found.append(
            Component(
                IDENTITY, metric, region.centre, spread, region.width, region.draws, values
            )._replace(log_mass=region.log_mass, height=region.height, weight=0.0)
        )
    main = found[0]._replace(map=main_map, correlation_time=correlation_time, weight=1.0)
    if standard := getattr(starts, "standard", None):
        centre = main.centre.copy()
        centre[standard.coordinates] = standard.centre
        main = main._replace(metric=standard, centre=centre)
    else:
        states = main.draws
        main = main._replace(draws=main_map.to_model(main.draws))
        main.states = states
    return main, *found[1:]


def _with_atlas(mixture: Mixture, atlas: Any) -> Mixture:
    """Each chart takes the region that it describes best, and keeps its place."""
    left = list(mixture.components)
    charted = list[Component]()
    for chart in atlas.charts:
        own = chart.transport or IDENTITY
        with np.errstate(all="ignore"):
            misfits = [np.square(chart.metric.whitened(own.to_state(x.draws))).mean() for x in left]
        region = left.pop(int(np.nan_to_num(misfits, nan=np.inf).argmin()) if charted else 0)
        states = region.states
        spread = region.spread.copy()
        start_metric = region.metric
        if own and not region.map:
            states = own.to_state(region.draws)
            start_metric = chart.metric
            region = region._replace(centre=states.mean(axis=0), width=np.ones(len(region.width)))
        spread[atlas.discrete] = chart.spreads
        region = region._replace(
            map=own, metric=chart.metric, spread=spread, values=chart.values, weight=chart.weight
        )
        region.states, region.start_metric = states, start_metric
        charted.append(region)
    bounds = np.array([atlas.lower, atlas.upper])
    return Mixture((*charted, *left), atlas.symmetries, bounds, mixture.witnesses)


_PARTS = "StartDistribution", "Region", "Atlas", "Chart", "RegionJump", "WithinRegion"
FORMAT_2 = {"Tuning": _tuning} | dict.fromkeys(_PARTS, SimpleNamespace)
