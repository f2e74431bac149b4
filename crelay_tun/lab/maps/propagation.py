"""Path loss over a smooth earth: free space (ITU-R P.525), and diffraction by the ground (ITU-R P.1812, 4.3.2).

The diffraction covers both a Fresnel zone that the ground cuts into, and a path beyond the horizon. It is for vertical
polarisation over land. The Recommendation's formulas take kilometres and gigahertz, and heights in metres.
"""

import math

EARTH_KM = 6371.0
REFRACTED_EARTH_KM = EARTH_KM * 4 / 3  # the usual atmosphere bends rays as if the earth were this large
PERMITTIVITY, CONDUCTIVITY = 22.0, 0.003  # of land; S/m
LIGHT = 0.2998  # metres a nanosecond
NEAREST = 1.0  # metres


def path_loss(metres: float, height: float, other_height: float, mhz: float) -> float:
    """In dB, between isotropic antennas this far apart along the ground."""
    slant, ghz = max(NEAREST, math.hypot(metres, height - other_height)), mhz / 1000
    free_space = 20 * math.log10(4 * math.pi * slant * ghz / LIGHT)
    return free_space + _diffraction(max(NEAREST, metres) / 1000, height, other_height, ghz)


def _diffraction(km: float, first: float, second: float, ghz: float) -> float:
    radius = REFRACTED_EARTH_KM
    grazing = 500 * (km / (math.sqrt(first) + math.sqrt(second))) ** 2  # the radius at which the ray would just touch
    if grazing >= radius:
        return _beyond_horizon(km, first, second, ghz, radius)
    # Where the ray is nearest to the ground, and by how much it clears it.
    tilt, bulge = (first - second) / (first + second), 250 * km * km / (radius * (first + second))
    angle = math.acos(1.5 * tilt * math.sqrt(3 * bulge / (bulge + 1) ** 3))
    near = km / 2 * (1 + 2 * math.sqrt((bulge + 1) / (3 * bulge)) * math.cos((math.pi + angle) / 3))
    far = km - near
    clearance = ((first - 500 * near**2 / radius) * far + (second - 500 * far**2 / radius) * near) / km
    needed = 17.456 * math.sqrt(max(0.0, near * far) * LIGHT / ghz / km)  # 0.552 of the first Fresnel zone
    if clearance >= needed:
        return 0.0
    return (1 - clearance / needed) * max(0.0, _beyond_horizon(km, first, second, ghz, grazing))


def _beyond_horizon(km: float, first: float, second: float, ghz: float, radius: float) -> float:
    """The first term of the residue series."""
    lossy = (18 * CONDUCTIVITY / ghz) ** 2
    admittance = 0.036 / math.cbrt(radius * ghz) * math.sqrt(PERMITTIVITY**2 + lossy)
    admittance /= math.pow((PERMITTIVITY - 1) ** 2 + lossy, 0.25)
    beta = (1 + 1.6 * admittance**2 + 0.67 * admittance**4) / (1 + 4.5 * admittance**2 + 1.53 * admittance**4)
    x = 21.88 * beta * math.cbrt(ghz / radius**2) * km
    spread = 11 + 10 * math.log10(x) - 17.6 * x if x >= 1.6 else -20 * math.log10(x) - 5.6488 * math.pow(x, 1.425)

    def height_gain(height: float) -> float:
        y = 0.9575 * beta**2 * math.cbrt(ghz**2 / radius) * height
        gain = 17.6 * math.sqrt(y - 1.1) - 5 * math.log10(y - 1.1) - 8 if y > 2 else 20 * math.log10(y + 0.1 * y**3)
        return max(gain, 2 + 20 * math.log10(admittance))

    return -spread - height_gain(first) - height_gain(second)
