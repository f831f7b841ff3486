"""Enter the stages in the middle, from a stored result."""

import warnings
from typing import Any

import numpy as np

from pymc_circular._compat import group_names, set_group
from pymc_circular.circle.circle import Earlier
from pymc_circular.density.fingerprint import differences
from pymc_circular.engine.runs import Keep, Key
from pymc_circular.execution.archive import from_bytes
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import OWN_FUNCTION, Request
from pymc_circular.results.continuation import Continuation
from pymc_circular.results.stored import read_group
from pymc_circular.steps.description import describe_step, rebuild_step
from pymc_circular.steps.repeat import coupled_steps

_REPLAYED = 4  # draws of each chain, which show whether the old ones are this process's too
_UNCHANGED_GROUPS = ("prior", "prior_predictive", "sample_stats_prior", "fit_data")


def check_model(then: dict[str, Any], now: dict[str, Any], whole: bool = True) -> None:
    if found := differences(then, now, whole):
        raise ValueError(
            f"This is not the model that was sampled: {found}. Build it as it was, and undo any "
            "`pm.set_data`; or sample the new one with sample_circular."
        )


def stored_tuning(old: Continuation) -> Tuning:
    try:
        return from_bytes(old.tuning)
    except Exception as error:
        raise ValueError(
            f"The `tuning` in this result's sample_stats is damaged: {error!r}"
        ) from error


def request_to_continue(
    old: Continuation,
    model: Any,
    draws: int | None,
    starts: int | None,
    step: Any,
    start_from: Any,
    **rest: Any,
) -> tuple[Request, Tuning]:
    then, attrs = old.arguments, old.stats.attrs
    if draws is None and starts is None and not old.run.stopped_by:
        raise ValueError("There is nothing to do: this run is whole. Give `draws` or `starts`.")
    draws, starts = (
        draws or int(attrs.get("planned_draws", old.draws)),
        starts or len(old.run.starts),
    )
    for name, wanted, held in (
        ("draws", draws, old.draws),
        ("starts", starts, len(old.run.starts)),
    ):
        if wanted < held:
            raise ValueError(
                f"`{name}` is the number in all, and the result has {held} already; got {wanted}."
            )
    arguments.check_circle(draws * old.run.thin, starts, then["max_coalescence"])

    if then["start_from"] == OWN_FUNCTION and not callable(start_from):
        raise ValueError(
            "The run's `start_from` was a function, which a result does not store. Pass it again."
        )
    if then["start_from"] != OWN_FUNCTION and start_from not in (None, then["start_from"]):
        raise ValueError(
            f"The run's `start_from` was {then['start_from']!r}, and cannot be changed."
        )
    needed = [name for name, *_ in old.fingerprint["variables"]] + (then["var_names"] or [])
    if missing := [name for name in dict.fromkeys(needed) if name not in model.named_vars]:
        raise ValueError(
            f"This is not the model that was sampled: it lacks {', '.join(map(repr, missing))}."
        )
    steps = (
        [rebuild_step(each, model) for each in then["step"]]
        if step is None
        else coupled_steps(step)
    )
    if (given := list(map(describe_step, steps))) != then["step"]:
        raise ValueError(f"`step` is not that of the run, which was {then['step']}; got {given}.")

    options = {
        "include_transformed": then["include_transformed"],
        "dims": {name: list(variable.dims[2:]) for name, variable in old.posterior.items()},
        "coords": {
            dim: old.posterior.indexes[dim]
            for dim in old.posterior.indexes
            if dim not in ("chain", "draw")
        },
    } | {group: list(names) for group, names in old.densities.items()}
    request = Request(
        model=model,
        draws=draws,
        chains=len(_chains(old)),
        thin=old.run.thin,
        starts=starts,
        start_from=start_from or then["start_from"],
        max_coalescence=then["max_coalescence"],
        steps=steps,
        tune=None,
        parallel=old.run.method == "parallel",
        max_restarts=then["max_restarts"],
        wrap=old.run.wrap,
        seed=int(attrs["random_seed"]),
        initvals=[],
        var_names=then["var_names"],
        target_accept=None,
        reparameterize=then["reparameterize"],
        options=options,
        backend=then.get("backend", Request.backend),
        first_starts=then["starts"],
        **rest,
    )
    return request, stored_tuning(old)


def _chains(old: Continuation) -> list[int]:
    """A chain's label is the number of its stream. A stopped run may have left some out."""
    labels = old.run.chains.tolist()
    if not all(isinstance(label, int) and label >= 0 for label in labels) or len(set(labels)) < len(
        labels
    ):
        raise ValueError(
            f"The chains must keep the numbers that sample_circular gave them; got {labels}."
        )
    return [
        int(label) for label in str(old.stats.attrs.get("planned_chains", "")).split()
    ] or labels


def known_chains(
    old: Continuation, request: Request, compiled: CompiledModel, tuning: Tuning
) -> dict[int, Earlier | None]:
    """Each chain's earlier self, if running it again here gives the stored draws."""
    known: dict[int, Earlier | None] = dict.fromkeys(_chains(old))
    rows, transition = min(_REPLAYED, old.draws), tuning.transition
    keep = Keep(tuning.thin, recorder=compiled.recorder_number, draws=True)
    for place, (chain, anchors) in enumerate(
        zip(old.run.chains.tolist(), old.anchors, strict=True)
    ):
        run = compiled.target.engine.run(
            transition, Key(request.seed, chain), anchors[0], range(rows * tuning.thin), keep
        )
        pairs = [(old.posterior, *pair) for pair in compiled.recorder.unpack(run.draws).items()]
        if not all(
            name in group
            and np.array_equal(group[name].values[place, :rows], values, equal_nan=True)
            for group, name, values in [*pairs, (old.stats, "lp", run.lp)]
        ):
            warnings.warn(
                "The stored draws are not those that this process computes, so all are drawn "
                "again. Either the result was edited, or it came from other versions or another "
                "kind of processor.",
                stacklevel=3,
            )
            return dict.fromkeys(known)
        known[chain] = Earlier(old.run.transitions, anchors)
    return known


def carry_over(idata: Any, result: Any) -> None:
    """The groups that do not depend on the posterior's draws."""
    for name in set(_UNCHANGED_GROUPS) & set(group_names(idata)):
        set_group(result, name, read_group(idata, name).copy())
