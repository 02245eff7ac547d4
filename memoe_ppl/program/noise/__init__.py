"""How large each row's noise is, in a family that has a scale.

A new noise model is a file with a subclass of `NoiseModel`.
"""

from memoe_ppl.program.noise.by_expert import BY_EXPERT, NoiseModel

__all__ = ["BY_EXPERT", "NoiseModel"]
