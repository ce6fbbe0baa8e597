"""The classes of ``trial_rows``."""

import numpy as np

from oslalm_gpu.prepare.correction import Correction
from oslalm_gpu.problem.prior import ProximalPrior
from oslalm_gpu.sources.corrected import Fitted


class WithoutLag(Fitted):
    halo = 1, 0

    def __init__(self, lag):
        self.outcome = lag

    def apply(self, block, views, rows):
        later = np.flatnonzero(np.diff(views) == 1) + 1
        block.line_integrals[later] -= np.float32(self.outcome) * block.line_integrals[later - 1]


class Lag(Correction):
    name = "lag"

    def fit(self, source, options, context):
        return WithoutLag(options.lag)


class Ridge(ProximalPrior):
    def prox(self, x, step):
        self.images.combine(x, (1 / (1 + step * self.plan.settings.ridge), x))
