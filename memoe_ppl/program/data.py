"""What a program is given."""

from typing import Any, NamedTuple


class Data(NamedTuple):
    """Some rows of some subjects, in the user's units.

    The engine passes the data in pieces, so a program must treat each row by itself.

    Attributes
    ----------
    y : array [rows]
        The response.
    x : array [rows, terms]
        The experts' design matrix.
    z : array [rows, random terms]
        The random effects' design matrix.
    gate : array [rows, gate terms]
        The gate's design matrix; [subjects, gate terms] with ``labels="subject"``.
    w : array [subjects, mean terms]
        The covariates of the random effects' mean.
    subject : integer array [rows]
        Each row's subject, as an index into `w`.
    offset : array [rows]
        The formula's ``offset(...)``, or zeros.
    covariates : dict of arrays [rows]
        The columns of the model's ``covariates=`` formula, by name and in its order.
    """

    y: Any
    x: Any
    z: Any
    gate: Any
    w: Any
    subject: Any
    offset: Any
    covariates: dict[str, Any]
