kind: cylinder
rows: 10
cols: 40  # antennas in a ring
