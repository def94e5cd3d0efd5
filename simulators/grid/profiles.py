"""The grid's own loads and generators, each on a profile of its own.

An active power takes the place of the saved power and `scaling`, and the power factor stays as saved. A load with a
profile of its own gets the base load's random part, but not its trend.
"""

from dataclasses import dataclass

import numpy as np

from aggbench.simulators.grid.model import GridModel


@dataclass(frozen=True)
class Follower:
    """One of the model's elements. It draws `kw` times one series, and `kvar` times another."""

    element: int
    kw: float
    kw_series: int
    kvar: float
    kvar_series: int


@dataclass(frozen=True)
class ProfileSetup:
    times_s: list[float]
    series: list[list[float]]  # each interpolated between those times; many elements may share one
    followers: list[Follower]


class Profiles:
    def __init__(self, model: GridModel, settings: ProfileSetup) -> None:
        self.times_s, self.rows = np.array(settings.times_s), np.array(settings.series).T.copy()
        self.size, followers = len(model.element_kva), settings.followers
        self.elements = np.array([one.element for one in followers])
        self.kw, self.kvar = np.array([one.kw for one in followers]), 1j * np.array([one.kvar for one in followers])
        self.kw_series = np.array([one.kw_series for one in followers])
        self.kvar_series = np.array([one.kvar_series for one in followers])
        self.is_load = self.elements < len(model.load_shape)
        self.shape = np.append(model.load_shape, np.zeros(self.size - len(model.load_shape)))[self.elements]
        self.saved_kva = np.where(self.is_load, 0, model.element_kva[self.elements])

    def change_kva(self, time_s: float, base_kw: float, factor: float = 1.0) -> np.ndarray:
        """Return what each element draws beyond its saved power, or a load beyond its share of `base_kw`.

        `factor` is the base load's random part, which the loads that follow a profile have too.
        """
        after = int(self.times_s.searchsorted(time_s, side="right"))
        values = self.rows[after - 1]
        if after < len(self.times_s):
            part = (time_s - self.times_s[after - 1]) / (self.times_s[after] - self.times_s[after - 1])
            values = values + part * (self.rows[after] - values)
        kva = self.kw * values[self.kw_series] + self.kvar * values[self.kvar_series]
        change_kva = np.zeros(self.size, dtype=complex)
        change_kva[self.elements] = np.where(self.is_load, factor * kva - base_kw * self.shape, kva - self.saved_kva)
        return change_kva
