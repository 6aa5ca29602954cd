"""The one robust least-squares fit of a chain with a given structure, for any number of axes."""
