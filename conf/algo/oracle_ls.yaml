# Least squares, told the support.
name: oracle_ls
