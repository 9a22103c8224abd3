"""Who drives the iteration."""
