"""The CUDA back end: ASTRA projects, and the files in kernels/ do the rest, through CuPy."""
