"""Line searches: scalar state machines over (step, value, slope) that never see a vector."""
