# The paper's space-invariant array: one support, and taps that fade across the array.
kind: sia
distance: null  # metres to the terminal; null keeps the default
