"""Enter the stages in the middle, from a stored result."""

import itertools
from typing import Any

import numpy as np

from pymc_circular.chains.circle.circle import Earlier
from pymc_circular.chains.circle.plan import Pace
from pymc_circular.chains.engine.runs import Keep, Key, Leg
from pymc_circular.chains.execution.archive import from_bytes
from pymc_circular.graph.density.fingerprint import differences
from pymc_circular.pipeline import arguments
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import OWN_FUNCTION, Request
from pymc_circular.pipeline.running import plan_circles
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.results.continuation import Continuation, checksums
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.steps.description import describe_step, rebuild_step
from pymc_circular.tuning.steps.repeat import coupled_steps
from pymc_circular.warning import warn

_REPLAYED = 4  # draws of each chain, which show whether the old ones are this process's too
_COMPARED = 16  # anchors of each chain, at which the stored draws must be the model's variables
# What other arithmetic may change, float32 included: in a value, in its spread, and in nats.
_RELATIVE, _OF_SPREAD, _NATS = 1e-5, 1e-3, 1e-2
_UNDO_EDITS = (
    "Extend the result as sample_circular returned it, and edit it afterwards. To undo a sort, "
    "select the model's own `coords` with `idata.sel`."
)
_FOR_BAMBI = (
    "Bambi rewrites them after sampling, as when it undoes the centring of predictors. Fit again "
    "with more draws, as in `with use_circular(): model.fit(5000)`. A Bambi model that was built "
    "with `center_predictors=False` can be extended."
)


def check_model(then: dict[str, Any], now: dict[str, Any], whole: bool = True) -> None:
    if found := differences(then, now, whole):
        raise ValueError(
            f"This is not the model that was sampled: {found}. Build it as it was, and undo any "
            "`pm.set_data`; or sample the new one with sample_circular."
        )


def check_sums(request: Request, compiled: CompiledModel) -> None:
    if request.sums and request.sums != compiled.design.sums:
        names = ", ".join(repr(name) for name, _ in request.sums)
        raise ValueError(
            f"The run summed out {names}, which cannot be done for the model as it is now, or with "
            "this version of PyMC. Sample it again."
        )


def stored_tuning(old: Continuation) -> Tuning:
    try:
        return from_bytes(old.tuning, SCHEMA)
    except Exception as error:
        raise ValueError(
            f"The `tuning` in this result is damaged, or needs a newer pymc_circular: {error!r}"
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
    arguments.check_starts(len(_chains(old)), starts)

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

    # Only the labels of what was sampled are checked against the draws, so no others are taken.
    sampled = then["var_names"] or [x.name for x in model.unobserved_RVs + model.value_vars]
    own = old.posterior[[name for name in old.posterior if name in sampled]]
    options = {
        "include_transformed": then["include_transformed"],
        "dims": {name: list(variable.dims[2:]) for name, variable in own.items()},
        "coords": {dim: own.indexes[dim] for dim in own.indexes if dim not in ("chain", "draw")},
    } | {group: list(names) for group, names in old.densities.items()}
    tuning = stored_tuning(old)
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
        sums=tuning.sums,
        first_starts=then["starts"],
        **rest,
    )
    return request, tuning


def request_to_replay(old: Continuation, model: Any) -> tuple[Request, Tuning]:
    """The run as it was, quietly and on one core, with no need of its own `start_from`."""
    return request_to_continue(
        old._replace(arguments=old.arguments | {"start_from": "pilot"}),
        model,
        old.draws,
        None,
        None,
        None,
        client=None,
        cores=1,
        blas_threads=1,
        quiet=True,
        checks=False,
        on_failure="warn",
    )


def _chains(old: Continuation) -> list[int]:
    """A chain's label gives the number of its stream. A stopped run may have left some out."""
    labels = old.run.chains.tolist()
    is_numbered = all(isinstance(x, int) and x >= old.run.index_origin for x in labels)
    if not is_numbered or len(set(labels)) < len(labels):
        raise ValueError(
            f"The chains must keep the numbers that sample_circular gave them; got {labels}."
        )
    return [
        int(label) for label in str(old.stats.attrs.get("planned_chains", "")).split()
    ] or old.run.streams


def is_same_density(found: np.ndarray, stored: np.ndarray) -> bool:
    return np.allclose(found, stored, _RELATIVE / 10, _NATS, equal_nan=True)


def check_meaning(
    old: Continuation, request: Request, compiled: CompiledModel, tuning: Tuning
) -> None:
    """Raise unless the stored draws are this model's variables at the stored states."""
    check_sums(request, compiled)
    every = plan_circles(request, compiled, tuning, Pace()).keep.anchor_every // tuning.thin
    if old.anchors.shape[1] != -(-old.draws // every):
        raise ValueError(f"The `anchor_state` in this result has been cut. {_UNDO_EDITS}")
    anchors = np.unique(np.linspace(0, old.anchors.shape[1] - 1, _COMPARED).astype(int))
    states = old.anchors[:, anchors].reshape(-1, old.anchors.shape[2])
    keep = Keep(recorder=compiled.recorder_number, draws=True)
    # A draw of summed-out values depends on its place in the stream.
    places = itertools.product(old.run.streams, (anchors * every * tuning.thin).tolist())
    legs = [
        Leg(Key(request.seed, stream), state, range(time, time + 1))
        for (stream, time), state in zip(places, states, strict=True)
    ]
    runs = compiled.target.engine.run_legs(tuning.transition.at_rest, legs, keep)

    def stored(variable: Any) -> np.ndarray:
        values = variable.transpose("chain", "draw", ...).isel(draw=anchors * every).values
        return values.reshape(len(states), *values.shape[2:])

    if not is_same_density(np.concatenate([run.lp for run in runs]), stored(old.stats["lp"])):
        raise ValueError(
            "The log density at this result's states is not its `lp`. Either this is not the "
            f"model that was sampled, or the draws have been reordered. {_UNDO_EDITS}"
        )
    found = compiled.recorder.unpack(np.vstack([run.draws for run in runs]))
    if changed := [
        name
        for name, values in found.items()
        if name in old.posterior and not _are_close(values, stored(old.posterior[name]))
    ]:
        is_bambi = old.posterior.attrs.get("modeling_interface") == "bambi"
        raise ValueError(
            f"The draws of {', '.join(map(repr, changed))} are not what the model gives, so new "
            "draws would mean something else. "
            + (_FOR_BAMBI if is_bambi else f"They were edited, cut or reordered. {_UNDO_EDITS}")
        )


def _are_close(found: np.ndarray, stored: np.ndarray) -> bool:
    if found.shape != stored.shape or stored.dtype.kind not in "biuf":
        return False
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(found.std(axis=0, dtype=float), posinf=0.0)
        return bool(np.isclose(stored, found, _RELATIVE, _OF_SPREAD * spread, True).all())


def known_chains(
    old: Continuation, request: Request, compiled: CompiledModel, tuning: Tuning
) -> dict[int, Earlier | None]:
    """Each chain's earlier self, if running it again here gives the stored draws."""
    check_meaning(old, request, compiled, tuning)
    names = [variable.name for variable in compiled.recorder.variables]
    if added := [name for name in old.posterior if name not in names]:
        warn(
            f"The extended result lacks {', '.join(map(repr, added))}, which sample_circular did "
            "not store. Compute that again from the new draws."
        )
    known: dict[int, Earlier | None] = dict.fromkeys(_chains(old))
    if is_untouched(old, names) and _replays(old, request, compiled, tuning):
        earlier = (Earlier(old.run.transitions, anchors) for anchors in old.anchors)
        return known | dict(zip(old.run.streams, earlier, strict=True))
    warn(
        "The stored draws are not all those that this process computes, so all are drawn again. "
        "The result was edited, or came from other versions or another kind of processor."
    )
    return known


def is_untouched(old: Continuation, names: list[str]) -> bool:
    if not all(name in old.posterior for name in names):
        return False
    variables = [*(old.posterior[name] for name in names), old.stats["lp"].transpose("chain", ...)]
    found = checksums((variable.values for variable in variables), old.run.streams)
    return not old.checksums or found.items() <= old.checksums.items()


def _replays(old: Continuation, request: Request, compiled: CompiledModel, tuning: Tuning) -> bool:
    rows, transition = min(_REPLAYED, old.draws), tuning.transition
    keep = Keep(tuning.thin, recorder=compiled.recorder_number, draws=True)
    for place, (chain, anchors) in enumerate(zip(old.run.streams, old.anchors, strict=True)):
        run = compiled.target.engine.run(
            transition, Key(request.seed, chain), anchors[0], range(rows * tuning.thin), keep
        )
        pairs = [(old.posterior, *pair) for pair in compiled.recorder.unpack(run.draws).items()]
        if not all(
            np.array_equal(group[name].values[place, :rows], values, equal_nan=True)
            for group, name, values in [*pairs, (old.stats, "lp", run.lp)]
        ):
            return False
    return True
