"""The caller's problem as a function of one vector: checked, traced and cached."""
