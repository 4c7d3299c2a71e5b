"""The figures of `abm.plots`, one subject a file."""
