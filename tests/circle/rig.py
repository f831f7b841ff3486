"""Circles run below `sample_circular`, on one compiled model, and a naive version to match."""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.circle.circle import Circle
from pymc_circular.chains.circle.plan import Plan
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import drive
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.tuning.steps.design import Design


class ShuffledExecutor:
    """Finishes calls in a random order, in the caller's thread."""

    def __init__(self, engine, seed=0):
        self.engine, self.rng, self.pending = engine, np.random.default_rng(seed), []

    def submit(self, call, rank, ticket):
        self.pending.append((call, ticket))

    def collect(self, timeout):
        call, ticket = self.pending.pop(self.rng.integers(len(self.pending)))
        return [(ticket, call.function(self.engine, *call.arguments))]


class Expected(NamedTuple):
    states: np.ndarray  # at every time, with the one after the last
    wrapped: bool
    paths: list  # of each start's chain, for as long as it was followed
    censored: list


class Rig:
    """The model's variables must be untransformed, so that a draw is the position."""

    def __init__(self, model, steps, draw_position):
        self.design = Design(model, steps, None, pilot=False, close=False)
        target, self.draw_position = self.design.target, draw_position
        recorder = Recorder(target.graph, target.layout.initial, None)
        self.engine, self.size = target.engine, recorder.size
        self.recorder = target.add_function(recorder.function())
        self.transition = Transition(self.design.untuned)

    def plan(self, draws, starts, thin=1, seed=0, **changes):
        keep = Keep(thin, recorder=self.recorder, draws=True, traced=np.arange(self.size))
        settings = {
            "max_coalescence": (draws * thin - 1) // 2,
            "parallel": True,
            "max_restarts": starts // 2 + 1,
            "wrap": True,
        }
        return Plan(self.transition, keep, seed, draws, starts, **settings | changes)

    def starts(self, plan):
        rng = np.random.default_rng(plan.seed)
        positions = [self.draw_position(rng) for _ in range(plan.starts)]
        return np.array([self.design.with_momentum(x, rng) for x in positions])

    def circle(self, plan, earlier=None):
        draws = np.empty((plan.draws, self.size))
        circle = Circle(plan, plan.transition, 0, self.starts(plan), draws, earlier)
        drive(ShuffledExecutor(self.engine, plan.seed), [circle.run()], lambda: None)
        return circle

    def step(self, plan, state, time):
        return self.engine.run(self.transition, Key(plan.seed, 0), state, range(time, time + 1)).end

    def naive(self, plan):
        """§2.1 and §2.3 as the paper states them: one transition at a time, every state kept."""
        n, k, starts = plan.length, plan.max_coalescence, self.starts(plan)

        def chain(state, transitions):
            states = [state]
            for time in range(transitions):
                states.append(self.step(plan, states[-1], time))
            return np.array(states)

        def same(a, b):
            return a.tobytes() == b.tobytes()

        y = chain(chain(starts[0], n)[n], n) if plan.wrap else chain(starts[0], n + k)

        def has_met(z, time):
            if not plan.wrap or time < n:
                return same(z, y[time])
            # An open circle has two states at time N: its last, and its first.
            return same(z, y[time - n]) or (time == n and same(z, y[n]))

        paths, censored = [], []
        for time, number in plan.departures:
            assert plan.first_starts or time == number * n // plan.starts
            path = [starts[number]]
            while not has_met(path[-1], time) and len(path) <= k:
                path.append(self.step(plan, path[-1], time % n if plan.wrap else time))
                time += 1
            paths.append(np.array(path))
            censored.append(not has_met(path[-1], time))
        return Expected(y[: n + 1], plan.wrap and same(y[n], y[0]), paths, censored)
