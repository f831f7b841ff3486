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

A tuned trajectory that fails outright, as in a steep tail or a funnel, is tried again with finer
steps. The second try counts only if the first would also have failed on the way back, which keeps
detailed balance (delayed rejection: Modi, Barnett and Carpenter, "Delayed rejection Hamiltonian
Monte Carlo for sampling multiscale distributions", 2024).
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.chain import (
    GRADIENT,
    NORMAL,
    Chain,
    acceptance,
    adapted,
    current_density,
    density,
    density_and_gradient,
    move_to_proposal,
    update_gradient,
)
from pymc_circular.chains.engine.grid import snap
from pymc_circular.chains.engine.metric import Metric, displace, kick, place, whiten
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import CHOICES, fill_normal, fill_uniform, uniforms
from pymc_circular.chains.engine.vectors import add_scaled, copy, dot
from pymc_circular.native import Floats, as_matrix, compiled, unpack

DIVERGENT_ENERGY = 1000.0  # as in PyMC's NUTS
LONGEST_STEP = 2.0
_FAILED = 30.0  # an energy error that no sound trajectory has
_RETRIES = 2  # what the steps of the last cannot follow is a divergence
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
    retries: bool = False  # whether a trajectory that fails is tried again with finer steps
    refinement: int = 4  # how many times finer, at each try
    force: int = GRADIENT

    @property
    def joins_chains(self) -> bool:
        return self.grid_share > 0

    def scratch_size(self) -> int:
        return 6 * len(self.metric.coordinates)


class _Path(NamedTuple):
    steps: int
    step_size: float
    drift: float
    half_kick: float
    force_cap: float
    w: float  # zero unless the path ends on a grid
    hopeless: float  # the energy error at which it is abandoned


@compiled
def _choose_path(hmc: HMC, chain: Chain, careful: bool) -> _Path:
    length, rounding, shrinking, grid = uniforms(chain.status, CHOICES, 1)
    w = hmc.w if grid < hmc.grid_share else 0.0
    step, time = hmc.scale[0], hmc.path_length
    if not hmc.matched:
        time *= 0.6 + 0.8 * length if hmc.varied else 1.0
        steps = min(max(1, int(time / step + 0.5)), hmc.max_steps)
        return _Path(steps, step, step, step / 2, hmc.force_cap, w, math.inf)
    if careful:
        step = 0.75 * min(step, 1.0)
    # Varying the time breaks resonances, of which a target that allows long steps has none.
    time *= 1 + min(0.4, 0.15 / step) * (2 * length - 1)
    steps = max(1, int(time / step + rounding))
    step = min(time / steps, LONGEST_STEP) if steps <= hmc.max_steps else step
    steps = min(steps, hmc.max_steps)
    if not careful:
        return _Path(steps, step, math.sin(step), math.tan(step / 2), hmc.force_cap, w, math.inf)
    step *= min(1.0, 2 * shrinking) ** 2
    return _Path(steps, step, step, step / 2, hmc.force_cap, w * step, math.inf)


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


class _Ending(NamedTuple):
    lp: float
    error: float  # in the energy
    worst: float  # error on the way, at least 0


@compiled
def _integrate(metric: Metric, chain: Chain, path: _Path, gradient: Floats, lp: float) -> _Ending:
    """From the proposal, with the momentum in the scratch space; both are moved in place."""
    work = as_matrix(chain.scratch, 3, len(metric.coordinates))
    momentum, force, worst = work[0], work[1], 0.0
    energy = dot(momentum, momentum) / 2 - lp
    capped = kick(metric, gradient, momentum, force, path.half_kick, path.force_cap)
    for step in range(path.steps):
        _drift(metric, chain, path, work, step)
        lp = density_and_gradient(chain)
        chain.tally.n_steps += 1
        if lp == -math.inf:
            # A boundary (a hard constraint) is no failure of the integrator; an overflow is.
            return _Ending(lp, math.inf, math.inf if capped else worst)
        worst = max(worst, -lp - energy)  # the kinetic energy could only add to it
        if worst > path.hopeless:
            return _Ending(lp, math.inf, worst)
        time = path.half_kick if step == path.steps - 1 else 2 * path.half_kick
        capped |= kick(metric, chain.proposal_gradient, momentum, force, time, path.force_cap)
    error = dot(momentum, momentum) / 2 - lp - energy
    return _Ending(lp, error, max(worst, error) if not math.isnan(error) else math.inf)


@compiled
def _rotate(metric: Metric, chain: Chain, angle: float) -> _Ending:
    """The exact trajectory of the metric's normal law, which turns position and momentum."""
    work = as_matrix(chain.scratch, 3, len(metric.coordinates))
    momentum, z, cosine, sine = work[0], work[1], math.cos(angle), math.sin(angle)
    energy = dot(momentum, momentum) / 2 - chain.status.lp
    whiten(metric, chain.proposal, z)
    for i in range(len(z)):
        z[i], momentum[i] = cosine * z[i] + sine * momentum[i], cosine * momentum[i] - sine * z[i]
    place(metric, chain.proposal, z)
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    chain.tally.n_steps += 1
    return _Ending(lp, dot(momentum, momentum) / 2 - lp - energy, 0.0)


@compiled
def _set_out(hmc: HMC, chain: Chain, path: _Path) -> _Ending:
    fill_normal(chain.status, _MOMENTUM, chain.scratch[: len(hmc.metric.coordinates)])
    copy(chain.proposal, chain.state)
    return _integrate(hmc.metric, chain, path, chain.gradient, chain.status.lp)


@compiled
def _refined(hmc: HMC, path: _Path, level: int) -> _Path:
    """Plain leapfrog steps under the true force, for the same time."""
    if level == 0:
        return path
    parts = hmc.refinement**level
    step = path.step_size / parts
    hopeless = _FAILED if level < _RETRIES else DIVERGENT_ENERGY
    return _Path(path.steps * parts, step, step, step / 2, math.inf, 0.0, hopeless)


@compiled
def _chance_of_retry(ending: _Ending, level: int) -> float:
    """Only a first try can be both failed and accepted."""
    if not ending.worst > _FAILED:
        return 0.0
    return 1 - acceptance(-ending.error) if level == 0 else 1.0


@compiled
def _chance_of_return(hmc: HMC, chain: Chain, path: _Path, level: int, lp: float) -> float:
    """That the coarser tries would all fail from the proposal, going back. It is left in place."""
    metric, size = hmc.metric, len(hmc.metric.coordinates)
    momentum, saved = chain.scratch[:size], as_matrix(chain.scratch[3 * size :], 3, size)
    for k in range(size):
        i = metric.coordinates[k]
        saved[0, k], saved[1, k] = chain.proposal[i], chain.proposal_gradient[i]
        saved[2, k] = -momentum[k]
    chance = 1.0
    for coarser in range(level):
        copy(momentum, saved[2])
        ending = _integrate(
            metric, chain, _refined(hmc, path, coarser), chain.proposal_gradient, lp
        )
        chance *= _chance_of_retry(ending, coarser)
        for k in range(size):
            i = metric.coordinates[k]
            chain.proposal[i], chain.proposal_gradient[i] = saved[0, k], saved[1, k]
        if chance == 0:
            break
    return chance


@compiled
def _retry(hmc: HMC, chain: Chain, path: _Path, first: _Ending, accept: float) -> float:
    """Returns the worst error of the last try."""
    ending = first
    for level in range(1, _RETRIES + 1):
        ending = _set_out(hmc, chain, _refined(hmc, path, level))
        if ending.worst > _FAILED:
            continue
        # The same try on the way back must not count as failed either.
        if ending.lp > -math.inf and ending.worst - ending.error <= _FAILED:
            odds = math.exp(-ending.error) / _chance_of_retry(first, 0)
            if accept < odds and accept < odds * _chance_of_return(
                hmc, chain, path, level, ending.lp
            ):
                move_to_proposal(chain, density_and_gradient(chain))
        break
    return ending.worst


@implements(HMC)
def _apply(settings: int, chain_address: int) -> None:
    hmc, chain = unpack(settings, HMC), unpack(chain_address, Chain)
    accept, kind, accept_retry, _ = uniforms(chain.status, CHOICES, 0)
    careful, tally = kind < hmc.careful_share, chain.tally
    path = _choose_path(hmc, chain, careful)
    if hmc.force == NORMAL:
        current_density(chain)
    else:
        update_gradient(chain)
    momentum = chain.scratch[: len(hmc.metric.coordinates)]
    fill_normal(chain.status, _MOMENTUM, momentum)
    if not tally.trajectories:
        tally.energy = dot(momentum, momentum) / 2 - chain.status.lp
    copy(chain.proposal, chain.state)
    if hmc.force == NORMAL:
        ending = _rotate(hmc.metric, chain, path.steps * path.step_size)
    else:
        ending = _integrate(hmc.metric, chain, path, chain.gradient, chain.status.lp)
    probability, worst = acceptance(-ending.error), ending.worst
    if accept < probability:
        move_to_proposal(chain, ending.lp)
        chain.status.gradient_is_current = hmc.force != NORMAL
        worst = 0.0 if hmc.retries else worst
    elif hmc.retries and worst > _FAILED:
        worst = _retry(hmc, chain, path, ending, accept_retry)

    tally.trajectories += 1
    tally.trajectories_accepted += probability
    tally.step_size += path.step_size
    tally.divergences += worst > hmc.divergent_energy
    # Smaller steps would reach the same boundary, so the pilot shortens the tuned path instead.
    is_at_boundary = (
        hmc.matched and ending.lp == -math.inf and (ending.worst < math.inf or worst <= _FAILED)
    )
    tally.at_boundary += is_at_boundary
    if not careful and not is_at_boundary and chain.status.adaptation_rate and hmc.target_accept:
        scale = adapted(chain, hmc.scale[0], probability, hmc.target_accept)
        hmc.scale[0] = min(scale, LONGEST_STEP if hmc.matched else hmc.path_length)
