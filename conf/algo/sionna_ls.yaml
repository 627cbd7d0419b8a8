# Sionna's least squares with linear interpolation; for the slot scenarios.
name: sionna_ls
