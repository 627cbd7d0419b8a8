kind: grid
rows: 20
cols: 20
