"""Settings, replicates, sweeps and result folders."""
