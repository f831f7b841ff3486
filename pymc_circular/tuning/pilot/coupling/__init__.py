"""Make tuned chains meet, and choose a circle that is long enough for that."""
