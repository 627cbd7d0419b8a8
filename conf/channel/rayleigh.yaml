kind: rayleigh
# Null keeps the default.
distribution: null  # gaussian, constant or laplace
drift: null  # taps by which a path moves across the array
