"""Block programs: row-wise code between gathers and a scatter, without arrays of rows × width.

A native interpreter runs a program on blocks of rows that stay in cache. Its gradient is another
program, derived here, which computes again what it needs of the first.

    code.py: a program ─► derivatives.py: its gradient ─► encoding.py: registers ─► operator.py
"""
