"""Pictures of a circle and of how quickly its starts met it."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import arviz as az
import numpy as np

from pymc_circular.results import bounds, traces, verdict
from pymc_circular.results.panels import Element, choose_elements, element_label
from pymc_circular.results.stored import Run, read_approaches, read_circles, read_run
from pymc_circular.results.traces import CENSORED, MET, Line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_PANELS, _MOST_PANELS = 4, 12
_LABEL_WIDTH = 18


def plot_circle(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    chain: int | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot one circle's trace, with the chains from its starts merging into it.

    A dot marks each start, or a triangle if it lies off the scale. Its path ends in a ring where
    the whole state met the circle, or in a cross if it was censored. A path that runs off the right
    edge continues from the left. Ticks along the foot mark divergences.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`, with all its draws.
    var_names : str or list of str, optional
        Variables, or single elements labelled as in ``"beta[age, 2]"``. Up to 12 elements are
        drawn, shared between the names. By default up to 4 are, beginning with the variables that
        had not met.
    chain : int, optional
        The label of the chain to draw. By default the first that failed; or else the one with
        the most divergences; or else the one with the slowest start.
    ax : matplotlib Axes or array of Axes, optional
        Where to draw. The number of axes then sets the limit on elements.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        One for each element drawn.

    Notes
    -----
    To keep results small, the paths are stored at up to 32 times and for up to 32 elements, which
    are drawn in preference. Straight lines join those points, so a long path looks smoother than
    it was. Any other element shows the circle's trace alone.
    """
    whole = read_run(idata)
    position = _position_of(whole, chain)
    run = whole.only(position)
    posterior = read_circles(idata, whole)
    approaches = read_approaches(idata, position)

    def trace(variable: str, flat_index: int) -> Line:
        draws = posterior[variable].values[position]
        return traces.trace_of(run, draws.reshape(len(draws), -1)[:, flat_index])

    paths = {e: Line(approaches.times, values) for e, values in approaches.values.items()}
    separations = {e: traces.separation(run, trace(*e), path) for e, path in paths.items()}
    traced = sorted(paths, key=lambda e: -separations[e])
    if (culprit := _hidden_culprit(run, separations)) is not None:
        traced.insert(0, culprit)
    if var_names is None:
        preferred = [*verdict.unmet_gaps(run), *(name for name, _ in traced)]
        names = [str(name) for name in (*preferred, *posterior) if name in posterior.data_vars]
    else:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
    room = _DEFAULT_PANELS if var_names is None else _MOST_PANELS
    room = min(room, az.rcParams["plot.max_subplots"] or room)
    elements, total = choose_elements(posterior, names, traced, room if ax is None else np.size(ax))
    if not elements:
        raise ValueError(f"Nothing to plot: {names} have no elements, or there are no axes.")

    axes = _new_axes(len(elements)) if ax is None else np.ravel(ax)[: len(elements)]
    divergences = run.thin * np.flatnonzero(run.diverging[0])
    for panel, element in zip(axes, elements, strict=True):
        _draw_panel(panel, run, element.variable, trace(*element), paths.get(element))
        if element not in paths:
            lead = "a censored start ended furthest away here; " if element == culprit else ""
            _note(panel, f"{lead}starts not stored for this element")
        traces.draw_divergences(panel, divergences)
        _set_label(panel, element_label(posterior, element))
        if posterior[element.variable].dtype.kind in "biu":
            panel.locator_params(axis="y", integer=True, nbins=4)
    axes[-1].set_xlabel("transition" + (f" (a draw every {run.thin})" if run.thin > 1 else ""))
    _set_circle_title(axes[0], whole, position, len(elements), total)
    _add_circle_legend(axes, own_figure=ax is None)
    return axes


def plot_coalescence(idata: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of starts that had not yet met their circle, against time.

    In a sound run the curve reaches zero within a small part of the circle. A plateau suggests
    separate modes, and a slow, steady fall a circle that is too short. The dashed curve is a
    geometric distribution fitted to the times shown, allowing for censoring.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample_circular`.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
        `ax`, or new axes if none was given.
    """
    run = read_run(idata)
    times, censored = run.times[run.counted], run.censored[run.counted]
    if times.size == 0:
        raise ValueError("Nothing to plot: with wrap=False and starts=1 no start has to meet.")
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")

    end = max(times.max(), 1) * (1.0 if censored.any() else 1.5)
    if run.chains.size > 1:
        for position, counted in enumerate(run.counted):
            curve = _share_waiting(
                run.times[position, counted], run.censored[position, counted], end
            )
            label = None if position else "each chain"
            ax.step(*curve, where="post", color="0.75", lw=0.8, label=label)
    curve = _share_waiting(times, censored, end)
    ax.step(*curve, where="post", color=MET, lw=2, label=f"all starts ({times.size})")
    if rate := bounds.geometric_rate(times, censored):
        grid = np.linspace(0, end, 200)
        misfit = " (too short a tail)" if bounds.tail_is_too_long(times, censored) else ""
        label = f"geometric fit, mean {1 / rate:.0f}{misfit}"
        ax.plot(grid, (1 - rate) ** grid, "--", color="black", lw=1, label=label)
    if censored.any():
        label = f"censored ({censored.sum()})"
        ax.plot(end, censored.mean(), "X", color=CENSORED, ms=9, label=label)

    ax.set(xlim=(0, 1.03 * end), ylim=(-0.03, 1.03), ylabel="share of starts not yet met")
    ax.set_xlabel(f"transitions since the start (each chain has {run.transitions})")
    headline = verdict.as_sentence(verdict.outcome(run))
    _set_title(ax, run, [headline.replace("; ", ";\n").replace(", although", ",\nalthough")])
    ax.legend(fontsize=9)
    return ax


def _share_waiting(
    times: np.ndarray, censored: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray]:
    met = np.sort(times[~censored])
    shares = 1 - np.arange(met.size + 1) / times.size
    return np.r_[0, met, end], np.r_[shares, shares[-1]]


def _position_of(run: Run, chain: int | None) -> int:
    labels = run.chains.tolist()
    if chain is None:
        troubles = run.failed_chains, run.diverging.sum(axis=1), run.times.max(axis=1)
        return int(np.argmax(next((t for t in troubles if t.any()), 0)))
    if chain not in labels:
        raise ValueError(f"There is no chain {chain!r}; this result has chains {labels}.")
    return labels.index(chain)


def _hidden_culprit(run: Run, separations: dict[tuple[str, int], float]) -> Element | None:
    """The element with the widest gap, if no stored path shows anything like it."""
    for variable, gap in verdict.unmet_gaps(run).items():
        element = verdict.widest_element(run, variable)
        if element and element not in separations and gap > 2 * max([0, *separations.values()]):
            return element
    return None


def _draw_panel(ax: "Axes", run: Run, variable: str, trace: Line, paths: Line | None) -> None:
    traces.draw_trace(ax, run, trace)
    if paths is None:
        return
    agreed = np.zeros(run.starts.size, dtype=bool)
    if variable in run.free_variables and variable not in run.marginalized:
        agreed = run.censored[0] & (run.gaps[0, :, run.free_variables.index(variable)] == 0)
    traces.draw_starts(ax, run, trace, paths, agreed)
    if agreed.any():
        _note(ax, "censored starts shown as a dot alone had met in this variable")


def _new_axes(panels: int) -> np.ndarray:
    import matplotlib.pyplot as plt

    size = (9, 1.4 + panels * (1.7 if panels <= _DEFAULT_PANELS else 1.2))
    _, axes = plt.subplots(panels, sharex=True, squeeze=False, figsize=size, layout="constrained")
    return axes[:, 0]


def _set_label(ax: "Axes", label: str) -> None:
    # Level text, because upright names longer than a panel is high run into each other.
    parts = [label] if len(label) <= _LABEL_WIDTH else label.replace("[", "\n[", 1).splitlines()
    # textwrap breaks at hyphens, so underscores are given one that is then taken away.
    wrapped = (textwrap.fill(part.replace("_", "_-"), _LABEL_WIDTH + 4) for part in parts)
    text = "\n".join(wrapped).replace("_-", "_")
    ax.set_ylabel(text, size=10, rotation=0, ha="right", va="center", parse_math=False)


def _note(ax: "Axes", text: str) -> None:
    backing = {"color": "white", "alpha": 0.8, "pad": 1}
    ax.text(0.99, 0.95, text, transform=ax.transAxes, ha="right", va="top", size=8, bbox=backing)


def _set_circle_title(ax: "Axes", whole: Run, position: int, shown: int, total: int) -> None:
    run = whole.only(position)
    lines = [f"Chain {run.chains[0]}: {verdict.outcome(run)}"]
    if whole.failed and not run.failed:
        failed = whole.chains[whole.failed_chains]
        lines.append(f"The run failed in other chains: see chain={failed[0]}")
    if shown < total:
        lines.append(f"{shown} of {total} elements shown; choose others with var_names")
    _set_title(ax, whole, lines)


def _set_title(ax: "Axes", run: Run, lines: list[str]) -> None:
    # A picture of starts that all met must not look like a pass when the log had doubts.
    doubts = [] if run.failed else verdict.concerns(run)
    if doubts:
        lines = [*lines, f"Caution: {'; '.join(doubt.finding for doubt in doubts)}"]
    colour = CENSORED if run.failed or doubts else "black"
    ax.set_title("\n".join(lines), loc="left", size=10, color=colour, wrap=True)


def _add_circle_legend(axes: np.ndarray, own_figure: bool) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    owner, place = (axes[0].figure, "outside lower center") if own_figure else (axes[0], "best")
    owner.legend(entries.values(), entries, loc=place, ncols=6 if own_figure else 2, fontsize=9)
