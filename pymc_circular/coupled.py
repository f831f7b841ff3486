"""`run_coupled`: chains from given states on shared random numbers."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pymc.exceptions import SamplingError

from pymc_circular._compat import to_dataset
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import KEEP_NOTHING, Keep, Key, Run
from pymc_circular.chains.engine.statistics import draw_statistics
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.scheduler import Call, Job, drive
from pymc_circular.chains.execution.turns import taking_turns
from pymc_circular.compiler.function import LOOPS
from pymc_circular.graph.density.checking import Check, checked
from pymc_circular.graph.density.layout import names_of
from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.native import Floats
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.resources import check_memory, usable_cores
from pymc_circular.results.checks import CoalescenceWarning
from pymc_circular.results.stored import mismatch_attributes
from pymc_circular.results.verdict import account_of_mismatch
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.pilot import Pilot
from pymc_circular.tuning.pilot.search.screening import Search
from pymc_circular.tuning.pilot.search.starts import SearchStarts
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.steps.design import Design
from pymc_circular.tuning.steps.repeat import coupled_steps
from pymc_circular.validation import flag, whole_number
from pymc_circular.warning import warn

_RESERVED = ("iteration", "distance", "meeting_time", "acceptance_rate")


@taking_turns()
def run_coupled(
    step: Any,
    initvals: Sequence[Mapping[str, Any]],
    iterations: int,
    *,
    thin: int = 1,
    until_met: bool = False,
    random_seed: Any = None,
    model: Any = None,
) -> xr.Dataset:
    """Run chains from given states on shared random numbers, to study how a step couples them.

    Nothing is wrapped and no closing update is added: the steps run exactly as given. Numbers
    that they leave as None are tuned by a pilot first.

    Parameters
    ----------
    step : step method or list of them
        One iteration, in order. Together they must update every free variable.
    initvals : list of dict
        A start for each chain, on the constrained scale. Variables that are left out begin at
        their default values. A persistent momentum begins with its own draw in each chain.
    iterations : int
        How often to apply `step`.
    thin : int
        Keep every `thin`-th state. Meeting times are exact whatever it is.
    until_met : bool
        Stop at the first kept iteration at which all chains are equal, if there is one.
    random_seed : int, sequence of int or numpy.random.Generator, optional
        Selects the random numbers that all chains share.
    model : pymc.Model, optional
        Default: the model of the enclosing `with` block.

    Returns
    -------
    xarray.Dataset
        Each variable of the model over (chain, iteration, ...), from iteration 0, and:

        * `distance` (chain, iteration): the Euclidean distance from chain 0, on the
          unconstrained scale, persistent momentum included;
        * `meeting_time` (chain): the first iteration at which the chain equalled chain 0 bit for
          bit, or NaN if it never did;
        * `acceptance_rate` (chain): the mean acceptance probability, if a step has one.

        A variable or dimension of the model with one of these names, or named `iteration`, gets
        an underscore appended.
    """
    model, steps = pm.modelcontext(model), coupled_steps(step)
    iterations = whole_number("iterations", iterations)
    thin, until_met = whole_number("thin", thin), flag("until_met", until_met)
    seed = arguments.seed_from(random_seed)
    if not isinstance(initvals, list | tuple) or not initvals:
        raise ValueError("`initvals` must be a list with a dict of start values for each chain.")
    build = partial(_compile, model, steps, initvals)
    design, points, positions, recorder, number, check = checked(build, LOOPS)
    target = design.target
    if not until_met:
        _check_memory(len(positions), iterations // thin + 1, recorder.size + target.layout.size)
    keep = Keep(thin, lp=False, states=True, recorder=number, draws=True)
    _check_starts(design, positions)

    with open_executor(target.engine, usable_cores(), blas_threads=1) as executor:
        trials = Trials(seed, executor.share)
        tuning = _tune(design, points, positions, trials, iterations)
        (transition,) = drive(executor, [tuning], lambda: None)
        starts = [design.with_momentum(position, trials.rng) for position in positions]
        job = _Lockstep(transition, Key(seed, 0), keep).run(starts, iterations, until_met)
        (paths,) = drive(executor, [job], lambda: None)
    dataset = _to_dataset(paths, recorder, model, thin).assign_attrs(backend=target.route)
    if mismatch := check.at_draws(
        np.concatenate(paths.states[:, [paths.states.shape[1] // 2, -1]])
    ):
        dataset.attrs.update(mismatch_attributes(mismatch))
        warn(account_of_mismatch(mismatch), CoalescenceWarning)
    return dataset


class _Compiled(NamedTuple):
    design: Design
    points: Points
    positions: list[Floats]
    recorder: Recorder
    recorder_number: int
    check: Check


def _compile(model: Any, steps: Sequence[Any], initvals: Sequence[Any], backend: str) -> _Compiled:
    design = Design(model, steps, None, pilot=False, close=False, backend=backend)
    if design.left_out:
        raise ValueError(f"No step updates {names_of(design.left_out)}; add one to `step`.")
    target, points = design.target, Points(design.target)
    positions = [points.from_initvals(values) for values in initvals]
    recorder = Recorder(target.graph, positions[0], None)
    number = target.add_function(recorder.function())
    target.engine.link()
    check = Check(target, recorder, number, positions, design.conditionals)
    return _Compiled(design, points, positions, recorder, number, check)


def _check_memory(chains: int, rows: int, entries: int) -> None:
    try:
        check_memory(chains, rows, {"": entries})
    except MemoryError:
        raise MemoryError(
            f"{rows:,} states of each of {chains} chains would not fit in memory. Use a larger "
            "`thin` or fewer `iterations`."
        ) from None


def _check_starts(design: Design, positions: list[Floats]) -> None:
    target = design.target
    for chain, position in enumerate(positions):
        if target.density(position) == -np.inf:
            terms = ", ".join(map(repr, target.graph.impossible_terms(position)))
            raise SamplingError(
                f"At `initvals[{chain}]` the log density is not finite for {terms}."
            )
    design.check_conditionals(positions[:3])


def _tune(
    design: Design, points: Points, positions: list[Floats], trials: Trials, iterations: int
) -> Job[Transition]:
    if not design.needs_tuning:
        return Transition(design.untuned)
    initialiser = Initialiser(design.target, design.discrete_updates)
    starts = SearchStarts(design.target, points, initialiser, positions[:4], trials.rng)()
    search = Search(trials, design, starts, list)
    yield from search.run()
    tuning = yield from Pilot(trials, design, initialiser, search, iterations, 1).run()
    return tuning.transition


class _Paths(NamedTuple):
    """A chain to a row."""

    states: np.ndarray
    draws: np.ndarray
    tallies: np.ndarray
    meetings: Floats


class _Lockstep(NamedTuple):
    transition: Transition
    key: Key
    keep: Keep

    def run(self, starts: list[Floats], iterations: int, until_met: bool) -> Job[_Paths]:
        thin, time, ends = self.keep.thin, 0, starts
        stretches: list[list[Run]] = []
        while not stretches or (time < iterations and _differ(np.array(ends)).any()):
            length = thin * (1 + time // (8 * thin)) if until_met else iterations
            times = range(time, min(time + length, iterations))
            stretches.append((yield [self._call(end, times, self.keep) for end in ends]))
            time, ends = times.stop, [run.end for run in stretches[-1]]

        def joined(field: str, last: Sequence[Any] = ()) -> np.ndarray:
            parts = [np.array([getattr(run, field) for run in runs]) for runs in stretches]
            return np.concatenate([*parts, np.array(last)[:, None]] if last else parts, axis=1)

        last_draws = yield [Call(Engine.call, (self.keep.recorder, end)) for end in ends]
        states, draws = joined("states", ends), joined("draws", last_draws)
        meetings = yield from self._meetings(states, time)
        rows = time // thin + 1
        if until_met and not np.isnan(meetings).any():
            rows = min(rows, math.ceil(meetings.max() / thin) + 1)
        return _Paths(states[:, :rows], draws[:, :rows], joined("tallies"), meetings)

    def _call(self, start: Floats, times: range, keep: Keep, partner: Floats | None = None) -> Call:
        return Call(Engine.run, (self.transition, self.key, start, times, keep, partner))

    def _meetings(self, states: np.ndarray, iterations: int) -> Job[Floats]:
        """A thinned record shows only in which stretch a chain met; a replay shows when."""
        thin, differ = self.keep.thin, _differ(states)
        rows_apart = differ.sum(axis=1)  # they come first, since chains that met stay together
        meetings = np.where(differ[:, -1], np.nan, rows_apart)
        unsure = np.flatnonzero(meetings > 0) if thin > 1 else np.empty(0, dtype=int)
        calls = []
        for chain in unsure:
            row = int(rows_apart[chain]) - 1
            times = range(row * thin, min((row + 1) * thin, iterations))
            calls.append(self._call(states[chain, row], times, KEEP_NOTHING, states[0, row]))
        replays = yield calls
        meetings[unsure] = (rows_apart[unsure] - 1) * thin + [run.meeting for run in replays]
        return meetings


def _differ(states: np.ndarray) -> np.ndarray:
    """Whether each state differs in any bit from that of the first chain."""
    bits = states.view(np.int64)
    return (bits != bits[0]).any(axis=-1)


def _to_dataset(paths: _Paths, recorder: Recorder, model: Any, thin: int) -> xr.Dataset:
    distance = np.linalg.norm(paths.states - paths.states[0], axis=-1)
    extras: dict[str, Any] = {
        "distance": (("chain", "iteration"), distance),
        "meeting_time": ("chain", paths.meetings),
    }
    totals = np.zeros(len(paths.tallies), dtype=paths.tallies.dtype)
    for field in totals.dtype.names or ():
        totals[field] = paths.tallies[field].sum(axis=1)
    if (rate := draw_statistics(totals).get("acceptance_rate")) is not None:
        extras["acceptance_rate"] = ("chain", rate)

    coords, dims = coords_and_dims_for_inferencedata(model)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*chain")  # ArviZ expects more draws than chains
        dataset = to_dataset(recorder.unpack(paths.draws), coords=coords, dims=dims)
    dataset = dataset.rename({name: f"{name}_" for name in _RESERVED if name in dataset.variables})
    dataset = dataset.rename(draw="iteration")
    return dataset.assign_coords(iteration=thin * np.arange(distance.shape[1])).assign(extras)
