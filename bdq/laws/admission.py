"""How many of a batch are let in, at each level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, runs_of
from bdq.laws.levels import Levels

Count = Callable[[int, int], int]


class Admission(NamedTuple):
    """What arrivals do at a level: the matrices D_k, the free places, and the admission rule."""

    matrices: dict[int, Array]
    room: int
    admission: str

    def admitted(self, size: int) -> int:
        if size <= self.room or (self.room and self.admission == "complete"):
            return size
        return self.room if self.admission == "partial" else 0

    def bands(self) -> dict[int, Array]:
        """The rates by the number admitted. Band 0 has a zero diagonal."""
        bands: dict[int, Array] = {}
        for size, matrix in self.matrices.items():
            step = self.admitted(size)
            bands[step] = bands[step] + matrix if step in bands else matrix.copy()
        bands[0] *= 1 - np.eye(len(bands[0]), dtype=int).astype(object)
        return bands

    def flow(self, count: Count) -> Array:
        """By pair of phases, the rate of ``count(size of the batch, number admitted)``."""
        terms = (matrix * int(count(size, self.admitted(size))) for size, matrix in self.matrices.items() if size)
        return sum(terms, self.matrices[0] * 0)


class Admitting:
    """The `Admission` at each level, with this many ``places``. ``convert`` makes arrays of the matrices."""

    def __init__(self, layout: Levels, places: int, convert: Callable[[Any], Array]) -> None:
        self.phases, self.top, self.places, self.batch = layout.phases, layout.top, places, layout.batch
        self.processes, self.admission = layout.arrivals.parts, layout.system.admission
        matrices = [{k: convert(x) for k, x in process._matrices.items()} for process in self.processes]
        widest = min(self.batch, 1) if self.admission == "complete" else self.batch
        room = np.clip(places - np.arange(self.top + 1), 0, widest)
        codes = layout.arrivals.index.astype(np.int64) * (widest + 1) + room
        self.runs = runs_of(codes)
        self.kinds = [
            Admission(matrices[layout.arrivals.index[low]], int(room[low]), self.admission) for low, _ in self.runs
        ]
        self.kind_of = np.repeat(np.arange(len(self.runs)), [high - low for low, high in self.runs])
