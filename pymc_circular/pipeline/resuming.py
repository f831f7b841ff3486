"""What `checkpoint=` adds to the stages: whose folder it is, and what each may take from it."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.execution.archive import Schema, to_bytes
from pymc_circular.chains.execution.checkpoint import (
    Checkpoint,
    NotHeldError,
    RememberingExecutor,
    locked,
    read_manifest,
)
from pymc_circular.chains.execution.scheduler import Executor
from pymc_circular.chains.execution.versions import versions
from pymc_circular.graph.density.fingerprint import differences
from pymc_circular.native import digest_of
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.continuing import is_same_density
from pymc_circular.pipeline.planning import RunPlan
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.running import Circles
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.pipeline.starts import typical_states
from pymc_circular.results.stored import FORMAT_VERSION
from pymc_circular.tuning.pilot.tuning import Tuning

_PROBED = 4  # transitions, whose bits stand for this installation's arithmetic
_PILOT, _PLAN, _CIRCLES = "pilot", "plan", "circles"


def seed_of(folder: Path | None) -> int | None:
    manifest = read_manifest(folder) if folder else None
    return manifest.get("random_seed") if manifest else None


def check_folder(request: Request, manifest: dict[str, Any] | None = None) -> None:
    """Raise if the folder holds another run. With no `manifest`, only the arguments are known."""
    if not (request.checkpoint and (held := read_manifest(request.checkpoint))):
        return
    if held["format_version"] > FORMAT_VERSION:
        found = f"it is in format {held['format_version']}, which needs a newer pymc_circular"
    else:
        then = held["arguments"] | {"random_seed": held["random_seed"]}
        now = request.arguments() | {"random_seed": request.seed}
        changed = [
            f"`{name}` was {then[name]!r}, and is now {now.get(name)!r}"
            for name in then
            if then[name] != now.get(name)
        ]
        found = "; ".join(changed)
    if manifest and not found:
        found = differences(held["model"], manifest["model"])
        if not found and held["given_positions"] != manifest["given_positions"]:
            found = "`initvals` differs"
    if found:
        raise _another_run(request, found)


def _another_run(request: Request, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint {str(request.checkpoint)!r} holds another run: {difference}. Repeat that "
        "run's call, or name another folder."
    )


class Resumption:
    """With no checkpoint, it recalls nothing and keeps nothing."""

    def __init__(
        self, checkpoint: Checkpoint | None, request: Request, compiled: CompiledModel
    ) -> None:
        self._checkpoint, self._request, self._compiled = checkpoint, request, compiled

    def recall_plan(self) -> tuple[Tuning, RunPlan] | None:
        return self._checkpoint.recall(_PLAN) if self._checkpoint else None

    def keep_plan(self, tuning: Tuning, run_plan: RunPlan) -> None:
        if self._checkpoint:
            self._checkpoint.begin(_PLAN, SCHEMA)
            self._checkpoint.remember(_PLAN, (tuning, run_plan))
            if self._checkpoint.flush():
                self._checkpoint.forget(_PILOT)

    def for_pilot(self, executor: Executor) -> Executor:
        """Its calls are known by their order, which holds for one version of the code."""
        if not self._checkpoint:
            return executor
        code = digest_of(*sorted(Path(__file__).parents[1].rglob("*.py")))
        self._checkpoint.begin(_PILOT, Schema.of_this_code())
        model = self._compiled.fingerprint, self._compiled.design.sums
        prefix = _prefix(f"{code}{versions()}{model}".encode())
        return RememberingExecutor(executor, self._checkpoint, prefix)

    def circles(
        self, executor: Executor, tuning: Tuning, run: Callable[[Executor], Circles]
    ) -> Circles:
        """Those that were finished under other arithmetic are read back as they are.

        Unfinished ones are run again, since their chains would not join ours.
        """
        if not (checkpoint := self._checkpoint):
            return run(executor)
        checkpoint.begin(_CIRCLES, SCHEMA)
        own, held = self._arithmetic(tuning), checkpoint.prefixes()
        for prefix in sorted(held, key=lambda x: (x != own, x)) if held - {own} else ():
            with contextlib.suppress(NotHeldError):
                circles = run(RememberingExecutor(executor, checkpoint, prefix, may_run=False))
                self._check_density(circles)
                return circles
        return run(RememberingExecutor(executor, checkpoint, own))

    def _arithmetic(self, tuning: Tuning) -> str:
        (state,) = typical_states(self._request, self._compiled, tuning, 1)
        keep = Keep(recorder=self._compiled.recorder_number, draws=True)
        engine = self._compiled.target.engine
        run = engine.run(tuning.transition, Key(0, 0), state, range(_PROBED), keep)
        probe = np.concatenate([run.draws.ravel(), run.lp, run.end]).tobytes()
        return _prefix(probe + to_bytes(tuning, SCHEMA))

    def _check_density(self, circles: Circles) -> None:
        """Formulas cannot be compared across versions of PyMC, so it may be they that changed."""
        engine, transition = self._compiled.target.engine, circles.plan.transition
        for circle in circles.kept:
            key, record = Key(circles.plan.seed, circle.chain), circle.record
            run = engine.run(transition, key, record.anchors[0], range(1), circles.plan.keep)
            if not is_same_density(run.lp, record.lp[:1]):
                raise _another_run(self._request, "its draws have another log density")


def _prefix(context: bytes) -> str:
    return hashlib.sha256(context).hexdigest()[:16]


@contextlib.contextmanager
def resuming(request: Request, compiled: CompiledModel) -> Iterator[Resumption]:
    if not request.checkpoint:
        yield Resumption(None, request, compiled)
        return
    manifest = {
        "format_version": FORMAT_VERSION,
        "random_seed": request.seed,
        "arguments": request.arguments(),
        "model": compiled.fingerprint,
        # Rounded, since another installation may transform them to other last bits.
        "given_positions": hashlib.sha256(
            np.array(compiled.initial_positions, np.float32).tobytes()
        ).hexdigest(),
    }
    check_folder(request, manifest)
    with locked(request.checkpoint):
        check_folder(request, manifest)  # another run may have begun and ended meanwhile
        checkpoint = Checkpoint(request.checkpoint, manifest, SCHEMA)
        try:
            yield Resumption(checkpoint, request, compiled)
        finally:
            checkpoint.flush()
