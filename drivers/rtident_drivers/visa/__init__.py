"""A function generator, through PyVISA, as the source beside an input-only DAQ."""
