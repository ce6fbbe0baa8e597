"""Statistical iterative reconstruction of cone-beam CT.

The names in ``__all__``, and those of ``oslalm_gpu.prepare`` and ``oslalm_gpu.torch``, are public.

Lengths are mm and attenuation is 1/mm. Volumes are float32 (z, y, x), and projections (view, row, column).
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"
# The names of __init__.pyi load on first use, so that the command starts quickly.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
