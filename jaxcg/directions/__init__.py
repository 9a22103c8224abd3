"""Search directions: scalar rules, the vector work that serves them, and the table of names."""
