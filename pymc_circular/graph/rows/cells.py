"""Divide rows into cells, within each of which they are equal to the bit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_circular.native import Ints

LEAST_SAVING = 2  # rows for each cell; a finer division is not worth finishing


class Cells(NamedTuple):
    """They are numbered as they first appear. None stands for rows that seldom repeat."""

    labels: Ints  # of each row
    firsts: Ints  # the first row of each cell

    @classmethod
    def single(cls, rows: int) -> "Cells":
        return cls(np.zeros(rows, np.int64), np.zeros(1, np.int64))

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.labels)

    def divided_by(self, columns: Iterable[np.ndarray]) -> "Cells | None":
        cells = self
        for column in columns:
            bits = np.ascontiguousarray(column).view(f"u{column.itemsize}")
            if np.array_equal(bits[cells.firsts][cells.labels], bits):
                continue
            labels, values = pd.factorize(bits)
            if len(cells.firsts) > 1:
                labels, values = pd.factorize(cells.labels * len(values) + labels)
            if LEAST_SAVING * len(values) > len(labels):
                return None
            is_new = np.diff(np.maximum.accumulate(labels), prepend=-1)
            cells = Cells(labels, np.flatnonzero(is_new))
        return cells
