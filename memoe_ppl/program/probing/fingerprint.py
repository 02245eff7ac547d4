"""What a program computes, as a digest. Programs that share one share their compiled code."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from memoe_ppl.errors import ProgramError
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data

Run = Callable[[Data, tracing.Params], tracing.Trace]


@dataclass(frozen=True)
class Fingerprint:
    """Of a program's operations and of every constant in them, however deeply nested."""

    digest: str
    token: str  # unique if the program calls back into Python, where no digest can see
    probe: tuple[Run, Data, tracing.Params] = field(compare=False, repr=False)

    @classmethod
    def of(cls, run: Run, data: Data, params: tracing.Params) -> "Fingerprint":
        probe = run, jax.tree.map(np.asarray, data), jax.tree.map(np.asarray, params)
        digest, calls_back = _digest(*probe)
        return cls(digest, uuid.uuid4().hex if calls_back else "", probe)

    def verify(self) -> None:
        """A fit compiles code as it needs it, so its program must stay the one that was fitted."""
        if _digest(*self.probe)[0] != self.digest:
            raise ProgramError(
                "The program computes something else than when this fit began: a variable that it "
                "reads from outside has changed, or it draws random numbers of its own. Restore "
                "the variable, or fit again. To try several values, give each program its own, as "
                "in functools.partial(program, scale=value)."
            )


def _digest(run: Run, data: Data, params: tracing.Params) -> tuple[str, bool]:
    def outputs(data: Data, params: tracing.Params) -> list[object]:
        with tracing.exclusively(checked=True):
            return [_output(site) for site in run(data, params).values()]

    try:
        with jax.enable_x64(True):
            parts = list(_parts(jax.make_jaxpr(outputs)(data, params)))
    except jax.errors.JAXTypeError as error:
        raise ProgramError(
            "The program cannot be compiled: it uses NumPy or Python's `if` on the data or on a "
            f"parameter. Use jax.numpy and jnp.where. JAX said: {str(error).splitlines()[0]}"
        ) from error
    return hashlib.sha256(b"\0".join(parts)).hexdigest(), b"pure_callback" in parts


def _output(site: tracing.Message) -> object:
    if site["type"] == "param":
        return jax.tree.leaves(site["kwargs"].get("constraint"))
    if site["type"] != "sample":
        return site["value"] if site["type"] == "deterministic" else None
    if site["name"] == "u":
        return tracing.location_and_root(site["fn"])
    return tracing.log_prob(site)


def _parts(graph: Any) -> Iterator[bytes]:
    """From the outputs backwards, so that what none of them needs plays no part."""
    jaxpr = graph.jaxpr if isinstance(graph, ClosedJaxpr) else graph
    constants = dict(zip(jaxpr.constvars, getattr(graph, "consts", ()), strict=False))
    needed: dict[object, int] = {}

    def name(variable: Any) -> bytes:
        kind = str(variable.aval).encode()
        if isinstance(variable, Literal):
            return kind + _bytes(variable.val)
        if variable in constants:
            return kind + _bytes(constants[variable])
        return kind + str(needed.setdefault(variable, len(needed))).encode()

    yield from map(name, jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if not any(variable in needed for variable in equation.outvars):
            continue
        yield equation.primitive.name.encode()
        yield from map(name, [*equation.outvars, *equation.invars])
        for setting in equation.params.values():
            for item in setting if isinstance(setting, tuple) else [setting]:
                if isinstance(item, Jaxpr | ClosedJaxpr):
                    yield from _parts(item)
                elif not callable(item):
                    yield re.sub("0x[0-9a-f]+", "", repr(item)).encode()
    yield from map(name, jaxpr.invars)


def _bytes(value: AnyArray) -> bytes:
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
