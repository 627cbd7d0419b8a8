# For soundings: orthogonal matching pursuit on a grid of directions and delays.
name: omp
