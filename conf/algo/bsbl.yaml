# Block sparse Bayesian learning, the paper's BR.
name: bsbl
iterations: null
