"""What runs the iteration: the checked call, the traced problem, the loops, and derivatives."""
