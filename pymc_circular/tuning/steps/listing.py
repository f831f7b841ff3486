"""Which step moves which variable, in words."""

from pymc_circular.tuning.steps.design import Design
from pymc_circular.tuning.steps.discrete import is_listed


def list_steps(design: Design) -> list[str]:
    """Lines for the log, in the style of `pm.sample`'s."""
    lines = [
        f"{type(leaf).__name__}: [{', '.join(v.name for v in variables)}]"
        for step in design.steps
        for leaf in step._leaves()
        if (variables := design.context.variables(leaf.vars))
    ]
    automatic: dict[str, list[str]] = {}
    for variable in design.summation.variables if design.summation else ():
        automatic.setdefault("Summed out, and drawn exactly", []).append(variable.name)
    for variable in () if design.joint else design.left_out:
        if variable.discrete:
            step = (
                "InverseCDFGibbs" if is_listed(design.target, variable) else "RandomGridMetropolis"
            )
        else:
            differenced = variable in design.target.gradient_free
            step = "CoupledHMC" + " (no gradient: density values only)" * differenced
        automatic.setdefault(step, []).append(variable.name)
    lines += [f"{step}: [{', '.join(names)}]" for step, names in automatic.items()]
    if design.needs_closing and not design.automatic:
        refresh = " and a refresh of the momentum" * (design.adds_updates and design.has_momentum)
        lines.append(
            "These steps cannot make chains meet exactly, so closing updates are added to "
            f"some transitions: a random grid{refresh}."
        )
    return list(dict.fromkeys(lines))
