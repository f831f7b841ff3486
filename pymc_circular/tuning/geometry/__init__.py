"""The posterior's shape: the metric, and how it is fitted to draws."""
