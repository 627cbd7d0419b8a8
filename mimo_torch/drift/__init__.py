"""What changes from symbol to symbol: a user's common gain, phase and timing, and its motion."""
