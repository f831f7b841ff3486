import pytest

from tests.circle.models import grid, sample, two_modes, watch_progress, wide


def test_the_bar_names_each_phase_and_never_goes_back(monkeypatch, capsys):
    shown = watch_progress(monkeypatch)
    sample(two_modes(), quiet=False, compute_convergence_checks=False)
    phases = list(dict.fromkeys(phase.partition(":")[0] for phase, _ in shown))
    assert phases == ["Compiling", "Pilot", "Sampling the circles", "Finished"]
    done = [fraction for _, fraction in shown]
    assert done == sorted(done)
    assert any(0 < fraction < 1 for fraction in done)
    assert done[-1] == 1
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Progress", "Phase", "Elapsed", "Finished", "100%"))


@pytest.mark.parametrize("settings", [{"quiet": True}, {"quiet": False, "progressbar": False}])
def test_the_bar_can_be_hidden(settings, capsys):
    model = two_modes()
    sample(model, step=grid(model, 2.0), start_from=wide, **settings)
    assert capsys.readouterr().out == ""
