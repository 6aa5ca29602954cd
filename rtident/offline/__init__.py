"""Work on stored samples, with no device and no broker."""
