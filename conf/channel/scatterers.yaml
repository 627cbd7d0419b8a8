# Space-invariant on the default array.
kind: scatterers
# Null keeps the default.
frequency: null  # Hz
distance: null  # metres
