"""A correction and a prior that the package does not have. Run as a program, this is the command with
them."""

import sys

from oslalm_gpu.core.options import option
from oslalm_gpu.core.table import Row
from oslalm_gpu.model import priors
from oslalm_gpu.prepare import chain

if __name__ == "__main__":
    lag = {"lag": (float, option(0.0, "The share of each image that stays in the next.", minimum=0))}
    chain.CHAIN = (Row("tests.pipeline.trial_classes:Lag", "lag", lag), *chain.CHAIN)
    ridge = {"ridge": (float, option(0.0, "The weight of ½ ‖x‖².", minimum=0))}
    priors.PRIORS = (Row("tests.pipeline.trial_classes:Ridge", "ridge", ridge), *priors.PRIORS)

    from oslalm_gpu.cli.main import main

    main(sys.argv[1:])
