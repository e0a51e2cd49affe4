"""All Numba code: arrays in, arrays out. From the top down:

scorer.py, votes.py   the doors: a model's parameters, applied to piece after piece
sweeps/               one run over a piece: sweep.py, and its steps for each kind of rows
standalone/           kernels that are no sweep, built from the same steps
tiles/                the steps on one tile: load, screen, weigh, write
simd/                 matrix products, the vector type, and each processor's instructions
compiling/            Numba's options and cache
"""
