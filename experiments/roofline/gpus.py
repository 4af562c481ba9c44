"""Quoted figures. docs/roofline.md gives their sources, and says which are assumed."""

from typing import NamedTuple


class GPU(NamedTuple):
    arch: str
    sms: int
    clock: float  # Hz
    peak: float  # dense FP4 operations a second, as advertised
    sustained: float  # the most that a large product was measured at: the power limit lowers the clock
    memory: float  # bytes a second, of a copy
    l2: float  # bytes a second
    l2_bytes: int
    dies: int = 1  # each keeps its own copy of what its SMs read, in its part of L2

    @property
    def tcgen05(self) -> bool:
        return self.arch.startswith("sm_10")


B200 = GPU("sm_100a", 148, 1.965e9, 9000e12, 6242e12, 5982e9, 16.8e12, 126 * 2**20, dies=2)
RTX_5090 = GPU("sm_120a", 170, 2.407e9, 1676e12, 1306e12, 1509e9, 7.9e12, 96 * 2**20)
SPARK = GPU("sm_120a", 48, 2.407e9, 500e12, 390e12, 273e9, 2.2e12, 24 * 2**20)  # its sm_121a runs the same source

GPUS = {"B200": B200, "RTX 5090": RTX_5090, "DGX Spark": SPARK}
B200_FP8 = B200._replace(peak=4500e12, sustained=3172e12)
