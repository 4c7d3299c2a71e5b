"""What all engines share: their jobs, their runs and their failures."""
