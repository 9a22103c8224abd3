"""One iteration, its state, and what it takes and gives: the objective, limits and result."""
