"""Learn the sharing step: ``python train.py``."""

from mimo_torch.harness.cli import train_main

if __name__ == "__main__":
    train_main()
