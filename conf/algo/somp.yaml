# Simultaneous orthogonal matching pursuit.
name: somp
