kind: edges
antennas: ???
edges: ???  # such as [[0,1],[1,2]]
