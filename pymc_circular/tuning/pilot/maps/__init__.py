"""The kinds of map that the pilot can fit, each with its first guess and its refit."""
