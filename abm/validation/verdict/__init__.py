"""From the statistics of a sample to a verdict and its reason."""
