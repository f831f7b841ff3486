"""Hamiltonian Monte Carlo on a shared momentum, which draws coupled chains together (§6).

Every trajectory is a palindrome of kicks, which depend on the position alone, and drifts, which
depend on the momentum alone. It is therefore reversible and preserves volume whatever the force
and the coefficients are, and a Metropolis test on the true energy leaves the target invariant.
The tuned form uses that freedom in four ways:

* The force is capped, so that a start in a stiff tail comes down instead of being flung away.
* A step of angle t drifts by sin(t) and kicks by tan(t / 2), where the leapfrog uses t and t / 2.
  That is exact for a standard normal, so a well-whitened target needs few steps in any dimension.
* Such steps gain energy down a long slope, and no one step size suits a narrow neck, so some
  trajectories are *careful*: ordinary leapfrog steps, of a smaller and widely varied size.
* Some trajectories end on a random grid, so that close chains meet exactly at no extra cost. The
  first drift then gets a jitter with the same distribution, which keeps the palindrome.
"""

import math
from typing import NamedTuple

from pymc_circular.engine.chain import (
    Chain,
    acceptance,
    adapted,
    density_and_gradient,
    move_to_proposal,
    update_gradient,
)
from pymc_circular.engine.grid import snap
from pymc_circular.engine.metric import Metric, displace, place, whiten, whiten_gradient
from pymc_circular.engine.schedule import implements
from pymc_circular.engine.stream import CHOICES, fill_normal, fill_uniform, uniforms
from pymc_circular.engine.vectors import add_scaled, copy, dot
from pymc_circular.native import Floats, as_matrix, compiled, unpack

DIVERGENT_ENERGY = 1000.0  # as in PyMC's NUTS
LONGEST_STEP = 2.0
_MOMENTUM, _JITTER, _GRID = 1, 2, 3


class HMC(NamedTuple):
    metric: Metric
    scale: Floats  # the step size
    path_length: float
    target_accept: float = 0.0
    max_steps: int = 1024
    force_cap: float = math.inf
    matched: bool = False  # steps that are exact for a standard normal, mixed with careful ones
    careful_share: float = 0.0
    varied: bool = False  # whether the path length is drawn afresh for each trajectory
    grid_share: float = 0.0
    w: float = 0.0
    divergent_energy: float = DIVERGENT_ENERGY

    @property
    def joins_chains(self) -> bool:
        return self.grid_share > 0

    def scratch_size(self) -> int:
        return 3 * len(self.metric.coordinates)


class _Path(NamedTuple):
    steps: int
    step_size: float
    drift: float
    half_kick: float
    force_cap: float
    w: float  # zero unless the path ends on a grid


@compiled
def _choose_path(hmc: HMC, chain: Chain, careful: bool) -> _Path:
    length, rounding, shrinking, grid = uniforms(chain.status, CHOICES, 1)
    w = hmc.w if grid < hmc.grid_share else 0.0
    step, time = hmc.scale[0], hmc.path_length
    if not hmc.matched:
        time *= 0.6 + 0.8 * length if hmc.varied else 1.0
        steps = min(max(1, int(time / step + 0.5)), hmc.max_steps)
        return _Path(steps, step, step, step / 2, hmc.force_cap, w)
    if careful:
        step = 0.75 * min(step, 1.0)
    # Varying the time breaks resonances, of which a target that allows long steps has none.
    time *= 1 + min(0.4, 0.15 / step) * (2 * length - 1)
    steps = max(1, int(time / step + rounding))
    step = min(time / steps, LONGEST_STEP) if steps <= hmc.max_steps else step
    steps = min(steps, hmc.max_steps)
    if not careful:
        return _Path(steps, step, math.sin(step), math.tan(step / 2), hmc.force_cap, w)
    step *= min(1.0, 2 * shrinking) ** 2
    return _Path(steps, step, step, step / 2, hmc.force_cap, w * step)


@compiled
def _kick(metric: Metric, gradient: Floats, work: Floats, time: float, cap: float) -> bool:
    """Push the momentum; return whether the force had to be capped."""
    momentum, force = work[0], work[1]
    whiten_gradient(metric, gradient, force)
    norm = math.sqrt(dot(force, force))
    # Where the gradient is of no use the particle coasts, rather than freezing the chain.
    if math.isfinite(norm):
        add_scaled(momentum, time * (cap / norm if norm > cap else 1.0), force)
    return not norm <= cap


@compiled
def _drift(metric: Metric, chain: Chain, path: _Path, work: Floats, step: int) -> None:
    momentum, z = work[0], work[2]
    if path.w > 0 and step == path.steps - 1:
        whiten(metric, chain.proposal, z)
        add_scaled(z, path.drift, momentum)
        snap(chain.status, _GRID, z, path.w)
        place(metric, chain.proposal, z)
        return
    if path.w > 0 and step == 0:
        fill_uniform(chain.status, _JITTER, z)
        for i in range(len(z)):
            z[i] = path.w * (2 * z[i] - 1) + path.drift * momentum[i]
    else:
        for i in range(len(z)):
            z[i] = path.drift * momentum[i]
    displace(metric, chain.proposal, z)


@compiled
def _integrate(metric: Metric, chain: Chain, path: _Path) -> tuple[float, float, float, float]:
    """Return the first energy, its change, the last log density, and the worst error on the way."""
    work = as_matrix(chain.scratch, 3, len(metric.coordinates))
    momentum = work[0]
    update_gradient(chain)
    fill_normal(chain.status, _MOMENTUM, momentum)
    lp, worst = chain.status.lp, 0.0
    energy = dot(momentum, momentum) / 2 - lp
    copy(chain.proposal, chain.state)
    capped = _kick(metric, chain.gradient, work, path.half_kick, path.force_cap)
    for step in range(path.steps):
        _drift(metric, chain, path, work, step)
        lp = density_and_gradient(chain)
        chain.tally.n_steps += 1
        if lp == -math.inf:
            # A wall (a hard constraint) is no failure of the integrator; an overflow is.
            return energy, math.inf, lp, math.inf if capped else worst
        worst = max(worst, -lp - energy)  # the kinetic energy could only add to it
        time = path.half_kick if step == path.steps - 1 else 2 * path.half_kick
        capped |= _kick(metric, chain.proposal_gradient, work, time, path.force_cap)
    error = dot(momentum, momentum) / 2 - lp - energy
    return energy, error, lp, max(worst, error)


@implements(HMC)
def _apply(settings: int, chain_address: int) -> None:
    hmc, chain = unpack(settings, HMC), unpack(chain_address, Chain)
    accept, kind, _, _ = uniforms(chain.status, CHOICES, 0)
    careful = kind < hmc.careful_share
    path = _choose_path(hmc, chain, careful)
    energy, error, lp, worst = _integrate(hmc.metric, chain, path)
    probability = acceptance(-error)
    if accept < probability:
        move_to_proposal(chain, lp)
        chain.status.gradient_is_current = True

    tally = chain.tally
    tally.energy = tally.energy if tally.trajectories else energy
    tally.trajectories += 1
    tally.trajectories_accepted += probability
    tally.step_size += path.step_size
    tally.divergences += worst > hmc.divergent_energy
    # Smaller steps would reach the same wall, so the pilot shortens the tuned path instead.
    walled = hmc.matched and lp == -math.inf and worst < math.inf
    tally.walls += walled
    if not careful and not walled and chain.status.adaptation_rate and hmc.target_accept:
        scale = adapted(chain, hmc.scale[0], probability, hmc.target_accept)
        hmc.scale[0] = min(scale, LONGEST_STEP if hmc.matched else hmc.path_length)
