"""One job on many MPI ranks. Each holds a slab of the volume, and the rays that cross it."""
