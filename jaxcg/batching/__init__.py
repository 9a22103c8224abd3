"""Many problems at once: their axes, the lanes that solve them, and the devices."""
