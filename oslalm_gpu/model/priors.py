"""The priors: what a volume is expected to look like. A new one is a module with a ``Prior``, and a row here.

The first row that is on serves.
"""

from ..core.table import Row

PRIORS = (
    Row("oslalm_gpu.problem.denoiser:Denoiser", "denoiser"),
    Row("oslalm_gpu.problem.prior:PairPenalty"),
)
