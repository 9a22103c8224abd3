"""What XLA's GPU and TPU compilers make of the solver. No device is needed, and none is run."""
