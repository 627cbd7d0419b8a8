# For soundings: orthogonal matching pursuit on a grid of distances too.
name: polar_omp
