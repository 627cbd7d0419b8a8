kind: grid
rows: 12
cols: 12
