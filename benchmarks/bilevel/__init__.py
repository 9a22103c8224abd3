"""Training through an inner solve."""
