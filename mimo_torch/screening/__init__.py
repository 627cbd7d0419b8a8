"""What every family needs around an estimate: settings, outliers and the self-check."""
