"""Measure the curvature at a point from gradients nearby, in a way that no unit can fool."""
