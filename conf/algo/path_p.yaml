# Paths without a grid, and a map of powers for what they leave.
name: path_p
