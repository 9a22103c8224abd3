"""One iteration and what surrounds it: the objective, stopping, derivatives and the result."""
