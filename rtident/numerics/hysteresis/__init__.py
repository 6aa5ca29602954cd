"""The `hysteresis` estimator: operators with memory, then a delay and a mode. See docs/hysteresis.md."""
