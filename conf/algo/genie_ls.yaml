# Least squares, told the support and every symbol.
name: genie_ls
