"""How often the total variation limit of `coalescence_summary` holds, on a finite chain.

The chain is Gibbs sampling, by inverse CDF, of the row and column of a 6 × 6 table. The law of two
coupled copies is then finite, and gives the exact distribution of every draw of a circle.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm

from benchmarks.samplers import table
from pymc_circular import InverseCDFGibbs, coalescence_summary, sample_circular

SIDE, CHAINS = 6, 4
STATES = SIDE**2
LIMIT = "tv_upper95_if_independent"
ROUNDING = 1e-13  # of the exact figures
ROW, COLUMN = np.indices((SIDE, SIDE))


class Case(NamedTuple):
    name: str
    weights: np.ndarray
    starts: np.ndarray  # p0
    lengths: tuple[int, ...]


def two_modes(link, light_side, weight):
    """Two blocks on the diagonal; `weight` is the first's share of the mass, links aside."""
    first, second = (np.maximum(ROW, COLUMN) < light_side), (np.minimum(ROW, COLUMN) >= light_side)
    blocks = weight * first / first.sum() + (1 - weight) * second / second.sum()
    return np.where(first | second, blocks, link)


def sticky_cells(links):
    """Cells on the diagonal, of equal mass, each left at about the rate of its link."""
    return np.where(ROW == COLUMN, 1.0, np.minimum.outer(links, links))


def cases():
    anywhere, ridge = np.ones((SIDE, SIDE)), np.exp(-2.0 * (ROW - COLUMN) ** 2)
    corner = (ROW + COLUMN == 0) * 1.0
    narrow = two_modes(1e-5, 1, 0.3)
    return [
        Case("ridge, starts anywhere", ridge, anywhere, (60, 120, 240)),
        Case("ridge, starts in a corner", ridge, corner, (120,)),
        Case("two modes, starts anywhere", two_modes(5e-4, 3, 0.2), anywhere, (60, 240, 480)),
        Case("three time scales", sticky_cells([1, 1, 1, 1, 0.03, 0.002]), anywhere, (240, 960)),
        Case("heavy tail of times", sticky_cells(0.25 ** np.arange(SIDE)), anywhere, (240, 960)),
        Case("narrow mode, 2% of starts", narrow, np.where(COLUMN == 0, 0.02, 0.98 / 5), (240,)),
        Case("narrow mode, no start", narrow, (COLUMN > 0) * 1.0, (240,)),
    ]


def shared_quantile(weights):
    """[i, j, k, l]: the chance that one uniform picks k from row i, and l from row j."""
    high = np.cumsum(weights / weights.sum(axis=1, keepdims=True), axis=1)
    low = np.column_stack([np.zeros(SIDE), high[:, :-1]])
    one, other = np.s_[:, None, :, None], np.s_[None, :, None, :]
    return np.maximum(np.minimum(high[one], high[other]) - np.maximum(low[one], low[other]), 0)


class Exact(NamedTuple):
    distance: float  # the total variation of the worst draw
    theorem: float  # 2ε + δ
    closure: float  # the chance that a circle closes


def exact(case, length):
    target, p0 = ((x / x.sum()).ravel() for x in (case.weights, case.starts))
    new_rows, new_columns = shared_quantile(case.weights.T), shared_quantile(case.weights)

    def advance(joint, transitions):
        """The last two axes of `joint` are the states of two coupled chains."""
        for _ in range(transitions):
            columns = joint.reshape(-1, SIDE, SIDE, SIDE, SIDE).sum(axis=(1, 3))
            rows = np.einsum("nij,ijkl->nkl", columns, new_rows)
            joint = np.einsum("nij,ijkl->nikjl", rows, new_columns).reshape(joint.shape)
        return joint

    single = advance(np.einsum("ab,c->abc", np.eye(STATES), target), 1).sum(axis=2)

    def apart(joint):
        return joint[..., ~np.eye(STATES, dtype=bool)].sum(axis=-1)

    # Draw t is F(G(F(x0))): F is the random map of the first t transitions, and G of the rest.
    # joint[b, a, y] is the chance that F takes x0 to a and b to y.
    joint, distances = np.einsum("a,by->bay", p0, np.eye(STATES)), []
    for time in range(length):
        draw = np.einsum("bay,ab->y", joint, np.linalg.matrix_power(single, length - time))
        distances.append(np.abs(draw - target).sum() / 2)
        joint = advance(joint, 1)
    epsilon = apart(advance(np.outer(target, target), length // 2))
    delta = apart(advance(np.outer(target, p0), length))
    # The circle closes if the whole lap takes x0 to some a, and a to itself.
    return Exact(max(distances), 2 * epsilon + delta, np.einsum("aaa->", joint))


def summaries(case, length, runs, seed):
    """The pooled row of each of `runs` runs, and how many of their circles stayed open."""

    def start(rng):
        cell = rng.choice(STATES, p=case.starts.ravel() / case.starts.sum())
        return dict(zip(("row", "column"), divmod(cell, SIDE), strict=True))

    with pm.Model(), warnings.catch_warnings(action="ignore"):
        row, column = (pm.DiscreteUniform(name, 0, SIDE - 1) for name in ("row", "column"))
        pm.Potential("table", pm.Data("log_weights", np.log(case.weights))[row, column])
        # Nothing is tuned, so each four circles of this one call are a run of their own.
        result = sample_circular(
            length,
            chains=CHAINS * runs,
            step=[InverseCDFGibbs([row]), InverseCDFGibbs([column])],
            start_from=start,
            cores=1,
            random_seed=seed,
            quiet=True,
            compute_convergence_checks=False,
        )
    parts = (result.isel(chain=slice(i * CHAINS, (i + 1) * CHAINS)) for i in range(runs))
    rows = [coalescence_summary(part).loc["all"] for part in parts]
    return rows, int((~result["sample_stats"]["wrapped"]).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = ["Target", "N", "TV", "2ε + δ", "Open (expected)", "Passed"]
    header += ["Given", "Under 2ε + δ", "Under TV"]
    lines = []
    for case in cases():
        for length in case.lengths:
            truth = exact(case, length)
            rows, left_open = summaries(case, length, options.runs, options.seed)
            cells = [case.name, length, f"{truth.distance:.1g}", f"{truth.theorem:.1g}"]
            cells += [f"{left_open} ({CHAINS * options.runs * (1 - truth.closure):.1f})"]
            cells += [sum(row["status"] == "passed" for row in rows)]
            limits = np.array([row[LIMIT] for row in rows])
            levels = (1, min(1, truth.theorem), truth.distance)
            cells += [(limits < level - ROUNDING).sum() for level in levels]
            lines.append(cells)
    print(table(header, lines))


if __name__ == "__main__":
    main()
