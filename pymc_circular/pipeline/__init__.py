"""The stages of `sample_circular`: check, compile, tune, run, report."""
