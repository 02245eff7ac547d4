"""Size limits, and checks of the plain numbers that users pass."""

from numbers import Integral, Real

from memoe_ppl.errors import DataError

MAX_EXPERTS = 50
MAX_RANDOM_TERMS = 20
MAX_DESIGN_COLUMNS = 500
MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 100


def check_level(level: float) -> float:
    """Return `level` as a float, or raise DataError unless it lies strictly in (0, 1)."""
    if isinstance(level, bool) or not isinstance(level, Real):
        raise DataError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    if not 0 < level < 1:
        example = f"{level / 100:g} for {level:g}%" if 1 < level < 100 else "0.95 for 95%"
        raise DataError(f"level must lie strictly between 0 and 1, not {level}. Write {example}.")
    return float(level)


def check_size(n_experts: int, n_parameters: int | None = None, n_rows: int | None = None) -> None:
    """Raise DataError for a number of experts or parameters that cannot be fitted.

    Parameters
    ----------
    n_experts
        Must be an integer from 1 to `MAX_EXPERTS`.
    n_parameters, n_rows
        When both are given, the parameters must not outnumber the rows.
    """
    whole = isinstance(n_experts, Integral) and not isinstance(n_experts, bool)
    if not whole or not 1 <= n_experts <= MAX_EXPERTS:
        raise DataError(f"n_experts must be an integer from 1 to {MAX_EXPERTS}, not {n_experts!r}.")
    if n_parameters is not None and n_rows is not None and n_parameters > n_rows:
        raise DataError(
            f"The model has more parameters than rows: {n_parameters:,} parameters for "
            f"{n_rows:,} usable rows. Use fewer experts or fewer terms."
        )


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return the option `name` as an int, or raise DataError unless it is one from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise DataError unless the option `name` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
