"""Least squares on controls, fitted on other draws than those to which it is applied."""

import itertools

import numpy as np

_FOLDS = 4  # runs of successive draws, so that they are nearly independent of each other
_RIDGE = 1e-11  # relative: only enough to solve for controls that repeat one another


def cross_fit(targets: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The combination of controls that best follows each target, without its intercept.

    `targets` is (..., target, draw) and `controls` (..., control, draw). If every control has mean
    zero, so has the result, since no draw helps to choose its own coefficients.
    """
    count = targets.shape[-1]
    folds = [
        slice(*ends) for ends in itertools.pairwise(np.linspace(0, count, _FOLDS + 1).astype(int))
    ]
    own = [(controls[..., fold], targets[..., fold]) for fold in folds]

    def of_others(parts: list[np.ndarray]) -> np.ndarray:
        return np.sum(parts, axis=0) - parts

    sizes = of_others([np.array(c.shape[-1]) for c, _ in own]).reshape(-1, *[1] * controls.ndim)
    sums = of_others([c.sum(axis=-1, keepdims=True) for c, _ in own])
    target_sums = of_others([t.sum(axis=-1, keepdims=True) for _, t in own])
    gram = of_others([c @ c.mT for c, _ in own]) - sums @ sums.mT / sizes
    moments = of_others([c @ t.mT for c, t in own]) - sums @ target_sums.mT / sizes
    scale = np.sqrt(np.einsum("...ii->...i", gram))[..., None]
    scale[~(scale > 0)] = 1.0
    gram = np.nan_to_num(gram / scale / scale.mT, posinf=0, neginf=0) + _RIDGE * np.eye(
        gram.shape[-1]
    )
    coefficients = np.linalg.solve(gram, moments / scale) / scale
    return np.concatenate([b.mT @ c for b, (c, _) in zip(coefficients, own, strict=True)], axis=-1)
