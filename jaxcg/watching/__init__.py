"""Callbacks and progress bars."""
