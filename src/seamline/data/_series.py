"""One run of a process, as every engine takes it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Shaped


@dataclass(frozen=True, eq=False)
class Series:
    """Rows in time order. Missing cells are NaN. `labels` are for scoring and nothing else."""

    values: Float[np.ndarray, "time channel"]
    name: str
    columns: list[str]
    time: Shaped[np.ndarray, " time"] | None = None
    labels: Int[np.ndarray, " time"] | None = None

    def __len__(self) -> int:
        return len(self.values)
