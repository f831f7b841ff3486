"""Wrapping a chain into a circle, and the auxiliary chains that check it (§2)."""
