"""Redraw the figures and tables of Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".

Run it from the root of the repository: python -m examples.paper
"""

import argparse
import sys
from pathlib import Path

import matplotlib

from examples.paper import contraction, logistic, metropolis, one_dimension, random_grid
from examples.paper.report import Report

SECTIONS = {
    "3.2": one_dimension.run,
    "3.5": random_grid.run,
    "4.2": metropolis.run,
    "4.3": contraction.run_langevin,
    "4.4": contraction.run_gibbs,
    "5": logistic.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="folder for figures")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--quick", action="store_true", help="few and short runs, too few to compare with the paper"
    )
    options = parser.parse_args()
    matplotlib.use("Agg")
    options.out.mkdir(parents=True, exist_ok=True)
    for section in options.sections:
        print(f"\nSection {section}", file=sys.stderr, flush=True)
        SECTIONS[section](Report(options.out, options.quick, options.seed, section))
    print(f"\nThe figures are in {options.out}.", file=sys.stderr)


if __name__ == "__main__":
    main()
