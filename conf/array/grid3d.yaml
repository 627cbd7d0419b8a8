kind: grid
rows: 8
cols: 8
layers: 6
