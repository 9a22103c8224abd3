"""Each paper's experiment, run again under its own line search and stop rule."""
