"""The PBC data, and simulators for the paper's examples."""

from memoe_ppl.datasets.pbc import pbc
from memoe_ppl.datasets.simulations import Simulation, example1, example2, example3, short_series

__all__ = ["Simulation", "example1", "example2", "example3", "pbc", "short_series"]
