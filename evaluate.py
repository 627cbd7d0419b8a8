"""Evaluate an estimator: ``python evaluate.py algo=ib_r``."""

from mimo_torch.harness.cli import evaluate_main

if __name__ == "__main__":
    evaluate_main()
