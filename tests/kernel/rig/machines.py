"""The machines that the tests boot: a processor, a kernel and a pid 1."""

from typing import NamedTuple

ANY_SUBLEAF = KEEP_ALL = 0xFFFFFFFF
CPUS = 8  # on two sockets, each an L3 domain: 0-3 and 4-7


class CpuidRow(NamedTuple):
    """One changed answer: QEMU's registers are ANDed with `keep`, and then ORed with these."""

    leaf: int
    subleaf: int
    keep: int = 0
    eax: int = 0
    ebx: int = 0
    ecx: int = 0
    edx: int = 0


class Processor(NamedTuple):
    name: str
    qemu_cpu: str  # its `level` must reach leaf 0x10, and `xlevel` 0x80000020
    cpuid: tuple[CpuidRow, ...]
    occupancy_step: int  # the bytes of cache that one count stands for
    boot_options: str = ""


class Machine(NamedTuple):
    processor: Processor
    linux: str
    systemd: bool = False

    @property
    def name(self):
        return f"{self.processor.name}-{self.linux}{'-systemd' * self.systemd}"


def _cache_rows(*, ways, io_ways, rmids, occupancy_step, mba=False):
    """L3 allocation with CDP and 16 CLOSIDs, and the three monitoring counters."""
    return (
        CpuidRow(0x7, 0, KEEP_ALL, ebx=1 << 12 | 1 << 15),
        CpuidRow(0xF, 0, ebx=rmids - 1, edx=2),
        CpuidRow(0xF, 1, ebx=occupancy_step, ecx=rmids - 1, edx=7),
        CpuidRow(0x10, 0, ebx=0b1010 if mba else 0b10),
        CpuidRow(0x10, 1, eax=ways - 1, ebx=io_ways, ecx=4, edx=15),
    )


XEON = Processor(
    "xeon",  # Cascade Lake
    "Nehalem,model=85,stepping=7,level=0x16",
    (
        *_cache_rows(ways=11, io_ways=0x600, rmids=176, occupancy_step=90112, mba=True),
        CpuidRow(0x10, 3, eax=89, ecx=4, edx=7),  # linear MBA, whose 8 CLOSIDs leave 7 groups
    ),
    occupancy_step=90112,
    boot_options="rdt=l3cat",
)
BROADWELL = Processor(
    "broadwell",  # the only Xeon on which Linux can lock a region
    "Nehalem,model=79,level=0x14",
    _cache_rows(ways=20, io_ways=0xC0000, rmids=144, occupancy_step=65536),
    occupancy_step=65536,
)
EPYC = Processor(
    "epyc",  # Rome; emulated AVX is slow
    "EPYC,model=49,xlevel=0x80000020,level=0x10,-avx,-avx2,-fma,-f16c",
    (
        *_cache_rows(ways=16, io_ways=0, rmids=256, occupancy_step=64),
        CpuidRow(0x80000001, ANY_SUBLEAF, KEEP_ALL, ecx=1 << 22),  # TOPOEXT, for the L3 ids
        CpuidRow(0x80000008, ANY_SUBLEAF, KEEP_ALL, ebx=1 << 6),  # MBA
        CpuidRow(0x80000020, 0, ebx=2),
        CpuidRow(0x80000020, 1, eax=11, edx=15),  # up to 2**11 eighths of a GB/s
    ),
    occupancy_step=64,
)

KERNELS = ("6.12", "6.1")
XEONS = tuple(Machine(XEON, linux) for linux in KERNELS)
EPYCS = tuple(Machine(EPYC, linux) for linux in KERNELS)
BROADWELLS = tuple(Machine(BROADWELL, linux) for linux in KERNELS)
UNDER_SYSTEMD = Machine(XEON, "6.12", systemd=True)
