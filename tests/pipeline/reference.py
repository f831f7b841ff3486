"""What `pm.sample` returns for a model, to compare layouts with."""

import warnings

import pymc as pm
import pytensor


def pm_sample(model, draws, chains, **options):
    """Uncompiled, since only the layout matters."""
    quick = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with quick, model, warnings.catch_warnings(action="ignore"):
        return pm.sample(
            draws,
            tune=0,
            chains=chains,
            cores=1,
            step=_Stay(model.value_vars),
            random_seed=0,
            quiet=True,
            compute_convergence_checks=False,
            **options,
        )


class _Stay(pm.step_methods.BlockedStep):
    name = "stay"

    def __init__(self, vars):
        self.vars = vars

    def step(self, point):
        return point, []


def groups_of(result):
    return set(result.groups()) if callable(result.groups) else set(result.children)


def assert_same_layout(ours, theirs):
    assert type(ours) is type(theirs)
    assert groups_of(ours) == groups_of(theirs) | {"sample_stats", "circles"}
    for group in groups_of(theirs) - {"sample_stats"}:
        found, expected = ours[group], theirs[group]
        assert list(found.data_vars) == list(expected.data_vars)
        assert set(found.coords) == set(expected.coords)
        for name, array in expected.data_vars.items():
            layout = found[name].dims, found[name].shape, found[name].dtype
            assert layout == (array.dims, array.shape, array.dtype), name
            if group.endswith("_data"):
                assert found[name].equals(array)
        for name in expected.coords:
            assert found[name].equals(expected[name])
            assert found[name].dtype == expected[name].dtype
