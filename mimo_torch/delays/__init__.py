"""Where the power lies in delay: scans, aliases, the window, absent users and outliers."""
