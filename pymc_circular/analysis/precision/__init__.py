"""Control variates from the scores at the stored draws, for `precise_summary`."""
