"""Lightning, Hydra, metrics, plots and files. Internal: use the commands."""
