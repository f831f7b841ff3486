"""What is computed from a finished fit: model comparison, and more precise means."""
