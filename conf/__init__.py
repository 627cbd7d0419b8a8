"""Hydra configuration, shipped as ``mimo_torch.conf``."""
