"""Entry points, and the driver that owns starts, devices, progress and checkpoints."""
