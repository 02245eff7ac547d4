"""The order of a container's variables and points, where ArviZ relies on it without saying so."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

Groups = dict[str, xr.Dataset]
_BY_ROW = ("log_likelihood", "posterior_predictive", "observed_data", "constant_data")


def with_axes_in_order(group: xr.Dataset) -> xr.Dataset:
    """So that every variable has its axes in the order in which they first occur in the group.

    Otherwise ArviZ 1.x's `summary` gives one entry's figures under another's label. A variable
    waits for those that must come first; only if two contradict each other is one transposed.
    """
    waiting, names = {name: array.dims for name, array in group.data_vars.items()}, []
    seen: list[Hashable] = []

    def is_ready(dims: tuple) -> bool:
        order = [*seen, *(dim for dim in dims if dim not in seen)]
        heads = ([dim for dim in order if dim in other] for other in waiting.values())
        return all(
            tuple(h) == other[: len(h)] for h, other in zip(heads, waiting.values(), strict=True)
        )

    while waiting:
        names.append(
            next((n for n, dims in waiting.items() if is_ready(dims)), next(iter(waiting)))
        )
        seen += [dim for dim in waiting.pop(names[-1]) if dim not in seen]
    return group[names].transpose(*seen)


def in_order_of_labels(groups: Groups, subjects_are_rows: bool) -> Groups:
    """`az.compare` pairs two fits' points by position, so their order must not be the table's."""
    likelihood = groups["log_likelihood"]
    if "subject" in likelihood.dims and not subjects_are_rows:
        return groups | {"log_likelihood": likelihood.isel(subject=_order(likelihood["subject"]))}
    order = _order(groups["observed_data"]["row"])
    if likelihood.sizes.get("subject") == groups["observed_data"].sizes["row"]:
        groups = groups | {"log_likelihood": likelihood.isel(subject=order)}
    return groups | {n: groups[n].isel(row=order, missing_dims="ignore") for n in _BY_ROW}


def _order(labels: xr.DataArray) -> np.ndarray | slice:
    """Numbers go by their value, also where they are held as text."""
    keys = pd.to_numeric(pd.Series(labels.to_numpy()), errors="coerce")
    order = np.lexsort((labels.to_numpy(), keys.fillna(np.inf).to_numpy()))
    return slice(None) if (np.diff(order) > 0).all() else order


def unpaired(predictive: xr.Dataset) -> xr.Dataset:
    """Keep ArviZ 1.x from weighting each row's predictions by every subject's log-likelihood.

    It would broadcast the two and give a plausible number. It refuses groups whose draws are not
    numbered alike, and of such marks only this one outlasts a netCDF file: the last draw's number
    is one higher. No draw is then mispaired, by position or by label.
    """
    draw = predictive["draw"].to_numpy()
    return predictive.assign_coords(draw=draw + (draw == draw[-1]))


def untied(groups: Groups, limits: np.ndarray, rng: np.random.Generator) -> Groups:
    """Break the ties at `limits` [rows, 2] at random, by steps in the last digit, outwards.

    ArviZ 0.23's `loo_pit` counts every tie as below the response. Here a uniform share of a row's
    ties are, which is the randomised transform.
    """
    observed, drawn = groups["observed_data"]["y"], groups["posterior_predictive"]["y"]
    y, draws = observed.to_numpy().copy(), drawn.to_numpy().copy()
    below = rng.random(draws.shape) < rng.random(len(y))
    for limit, outwards in zip(limits.T, (-1, 1), strict=True):
        limit = np.where(np.isfinite(limit), limit, np.nan)
        step = 2 * np.spacing(np.maximum(np.abs(limit), np.abs(y).max()))
        moved = limit + 2 * outwards * step
        y = np.where(y == limit, moved, y)
        draws = np.where(draws == limit, moved + np.where(below, -step, step), draws)
    return groups | {
        "observed_data": groups["observed_data"].assign(y=observed.copy(data=y)),
        "posterior_predictive": groups["posterior_predictive"].assign(y=drawn.copy(data=draws)),
    }
