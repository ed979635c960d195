"""A made-up scanning instrument on a sun-synchronous satellite: where it looks and what it sees."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsspline.datasets.field import ozone
from dsspline.errors import InputError

Arrays = dict[str, NDArray[Any]]

ORBITS_PER_DAY = 14
# A little short of a whole fraction of a day, so that each day's tracks lie beside the last's.
PERIOD_SECONDS = 6150.0
GOOD_QUALITY = 0.5

ATTRIBUTES: dict[str, dict[str, Any]] = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "time": {"standard_name": "time"},
    "orbit": {"long_name": "orbit number"},
    "ozone": {
        "standard_name": "atmosphere_mole_content_of_ozone",
        "long_name": "total ozone column",
        "units": "DU",
    },
    "sigma": {"long_name": "standard deviation of the noise in the column", "units": "DU"},
    "qa": {"long_name": "quality, below 0.5 under cloud", "units": "1"},
}
GLOBAL_ATTRIBUTES = {
    "Conventions": "CF-1.8",
    "title": "Made-up total ozone along satellite swaths",
    "source": "dsspline.datasets; the truth is dsspline.datasets.ozone(lon, lat)",
}

_INCLINATION = np.radians(98.2)
# 2,100 km of swath against 2,850 km between tracks leaves gaps in the tropics.
_HALF_SWATH = 1050 / 6371
_CLOUD_WAVES = 24
# Noise is seeded for runs of this many scans, so it does not depend on how scans are blocked.
_SCANS_PER_SEED = 64
_NOISE, _CLOUD, _OFFSET = range(3)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """The value as an int, where it is a whole number such as 1e6 and at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


@dataclass(frozen=True)
class Instrument:
    """It scans across the track, from south to north, on the sunlit half of each orbit."""

    pixels: int
    noise: float
    cloud: float
    offset: float
    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "pixels", check_count("pixels", self.pixels))
        object.__setattr__(self, "seed", check_count("seed", self.seed, least=0))
        for name, limit in (("noise", np.inf), ("offset", np.inf), ("cloud", 1)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise InputError(f"{name} is {value!r}. Give a number from 0 to below {limit}.")

    def orbit_offset(self, orbit: int) -> float:
        """The error that all observations of an orbit share."""
        return float(self._random(_OFFSET, orbit).normal(0, self.offset))

    def observe(self, orbit: int, scans: range, scans_in_orbit: int) -> Arrays:
        """Some scans of one orbit: ``seconds`` by scan, and the rest by scan and pixel."""
        along = ((np.arange(scans.start, scans.stop) + 0.5) / scans_in_orbit - 0.5) * np.pi
        across = (np.arange(self.pixels) + 0.5) / self.pixels * 2 - 1
        seconds = _start_of(orbit) + (along / (2 * np.pi) + 0.25) * PERIOD_SECONDS
        lon, lat = _ground_track(along, across * _HALF_SWATH, seconds)
        # The slant path is longer at the swath's edges. The mean square of sigma is noise².
        slant = 1 + across**2
        sigma = np.broadcast_to(self.noise * slant / np.sqrt(np.mean(slant**2)), lon.shape)
        error = sigma * self._unit_noise(orbit, scans) + self.orbit_offset(orbit)
        return {
            "seconds": seconds,
            "lon": lon,
            "lat": lat,
            "ozone": (ozone(lon, lat) + error).astype(np.float32),
            "sigma": sigma.astype(np.float32),
            "qa": self._quality(orbit, along, across * _HALF_SWATH),
        }

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def _unit_noise(self, orbit: int, scans: range) -> NDArray[np.float64]:
        first, skipped = divmod(scans.start, _SCANS_PER_SEED)
        runs = range(first, (scans.stop - 1) // _SCANS_PER_SEED + 1)
        shape = (_SCANS_PER_SEED, self.pixels)
        noise = np.concatenate(
            [self._random(_NOISE, orbit, run).normal(size=shape) for run in runs]
        )
        return noise[skipped : skipped + len(scans)]

    def _quality(self, orbit: int, along: Any, across: Any) -> NDArray[np.float32]:
        """From 0 to 1 in hundredths; below a half where a random field of unit variance is high."""
        if self.cloud == 0:
            return np.ones((len(along), len(across)), np.float32)
        random = self._random(_CLOUD, orbit)
        # Wavenumbers of about 16 a radian give clouds some 800 km across.
        k_along, k_across = random.normal(0, 16, (2, _CLOUD_WAVES))
        a = np.outer(along, k_along) + random.uniform(0, 2 * np.pi, _CLOUD_WAVES)
        b = np.outer(k_across, across)
        cover = (np.cos(a) @ np.cos(b) - np.sin(a) @ np.sin(b)) * np.sqrt(2 / _CLOUD_WAVES)
        clearness = NormalDist().inv_cdf(1 - self.cloud) - cover
        return (np.clip(np.floor(50 + 40 * clearness), 0, 100) / 100).astype(np.float32)


def _start_of(orbit: int) -> float:
    """Seconds from the first midnight. No orbit's scans run over a midnight."""
    day, within = divmod(orbit, ORBITS_PER_DAY)
    # Golden-ratio steps spread the tracks of successive days evenly over the gaps.
    delay = (day * 0.618034 % 1) * PERIOD_SECONDS / 2
    return day * 86400 + within * PERIOD_SECONDS + delay


def _ground_track(along: Any, across: Any, seconds: Any) -> tuple[Any, Any]:
    """Longitudes and latitudes for angles from the ascending node and from the orbit's plane."""
    x = np.outer(np.cos(along), np.cos(across))
    ahead, aside = np.outer(np.sin(along), np.cos(across)), np.sin(across)
    y = ahead * np.cos(_INCLINATION) + aside * np.sin(_INCLINATION)
    z = ahead * np.sin(_INCLINATION) - aside * np.cos(_INCLINATION)
    # The node stays at 13:30 local time while the Earth turns beneath it.
    node = 15 * (13.5 - seconds % 86400 / 3600)
    lon = np.degrees(np.arctan2(y, x)) + node[:, None]
    lon -= 360 * np.floor(lon / 360 + 0.5)
    return lon.astype(np.float32), np.degrees(np.arcsin(np.clip(z, -1, 1))).astype(np.float32)


def first_midnight(start: Any) -> np.datetime64:
    """The date on which the observations begin."""
    try:
        day = np.datetime64(start, "D")
    except (ValueError, TypeError):
        day = np.datetime64("NaT", "D")
    if np.isnat(day):
        raise InputError(f"start is {start!r}. Give a date such as '2024-10-01'.")
    return day
