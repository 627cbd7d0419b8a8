kind: grid
cols: 64
