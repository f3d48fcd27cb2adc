"""The tanks of the public data sets."""

import math
from typing import NamedTuple

from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.tank import Tank
from torchlmk.problems.files import Archive, FilePath


class Disc(NamedTuple):
    """The arguments of `Tank.disc`, under a name."""

    name: str
    num_electrodes: int
    radius: float
    width: float
    first_angle: float = 90.0
    clockwise: bool = False

    def tank(self) -> Tank:
        """Mesh the disc."""
        return Tank.disc(
            self.num_electrodes,
            radius=self.radius,
            width=self.width,
            first_angle=self.first_angle,
            clockwise=self.clockwise,
        )


KTC2023 = Disc("KTC2023", 32, 0.115, 0.115 * math.radians(5.625))
KIT4 = Disc("KIT4", 16, 0.14, 0.025, clockwise=True)


def unit_disc(num_electrodes: int) -> Disc:
    """What is assumed of an unknown tank."""
    return Disc("disc", num_electrodes, 1.0, math.pi / num_electrodes)


def recognize(path: FilePath, measurement: Measurement) -> Disc:
    """The public tank that a file is from, told by its protocol or its variable names; or else the unit disc."""
    names = {name.lower().rpartition(".")[2] for name in Archive(path).names}
    for disc, protocol, marker in ((KTC2023, (76, 31), "mpat"), (KIT4, (79, 16), "measpattern")):
        if len(measurement.currents) == disc.num_electrodes and (
            measurement.voltages.shape == protocol or marker in names
        ):
            return disc
    return unit_disc(len(measurement.currents))
