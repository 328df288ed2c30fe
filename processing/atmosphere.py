"""The weather, and what it does to a measured distance."""

from dataclasses import dataclass

from .units import PPM

# The terms A and B of Leica's formula, by the distance meter's light (Leica user manuals).
EDM_TERMS = {
    "658nm": (286.338, 0.29535),
    "tm30": (286.34, 0.29525),
    "tps1200-red": (285.93, 0.29493),
    "tps1200-infrared": (283.05, 0.29196),
}


@dataclass(frozen=True)
class Weather:
    temperature_c: float
    pressure_hpa: float  # at the site, not reduced to sea level
    humidity_percent: float = 60.0
    gradient_k_per_m: float | None = None  # how the air warms upward
    measured: bool = True  # false for fixed values, which the scale estimate must still check


def distance_correction(weather: Weather, edm: str = "658nm") -> float:
    """The share of a raw distance to add to it; zero at 12 deg C, 1013.25 hPa and 60 %."""
    standard, per_hpa = EDM_TERMS[edm]
    celsius = weather.temperature_c
    vapour = 4.126e-4 * weather.humidity_percent * 10 ** (7.5 * celsius / (237.3 + celsius) + 0.7857)
    return (standard - (per_hpa * weather.pressure_hpa - vapour) / (1 + celsius / 273.15)) * PPM
