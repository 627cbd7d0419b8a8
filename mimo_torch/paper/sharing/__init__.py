"""What neighbouring antennas exchange."""
