# Least squares with linear interpolation.
name: ls
