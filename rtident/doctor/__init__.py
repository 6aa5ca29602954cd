"""`rtident doctor`: checking a rig before its first run."""
