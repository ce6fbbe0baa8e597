"""The default: relaxed OS-LALM on a schedule, averaged over each pass, with a guard."""

from typing import Any

from ..backends.interface import Volume
from ..objective import Objective
from .lalm import Lalm


class FastLalm(Lalm):
    kept_volumes = (*Lalm.kept_volumes, "mean")

    def __init__(self, objective: Objective, start: Volume) -> None:
        super().__init__(objective, start)
        self.mean = self.images.zeros()
        self.images.combine(self.mean, (1.0, self.x))
        self.relaxation = self.settings.relaxation or (1.999 if self.subsets > 1 else 1.0)

    @classmethod
    def volume_count(cls, settings: Any) -> int:
        return 5

    def _majorise(self, objective: Objective) -> None:
        objective.majorise(objective.plan.subsets, each_subset=True)

    def _update_image(self, position: int) -> None:
        self._denoise(
            self.spare,
            self.x,
            self.e,
            relaxed=self.relaxation > 1,
            mean=self.mean,
            mean_share=1 / (position + 1),
        )

    @property
    def image(self) -> Volume:
        return self.mean
