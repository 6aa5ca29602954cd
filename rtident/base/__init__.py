"""What every layer shares: errors, names, blocks of samples and the settings base class."""
