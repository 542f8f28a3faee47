"""Joining the separate tables of several responses into one."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing
from jaxgeo.data.columns import require
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.times import Clock

_COVARIATES = " With a table for each formula, each needs the covariates of all: jg.extract takes them from rasters."


def join_tables(
    tables: Sequence[pd.DataFrame],
    measured: Sequence[Sequence[str]],
    covariates: Sequence[str],
    coords: Coords,
    groups: Collection[str] = (),
) -> pd.DataFrame:
    """Join tables, one for each response. Rows at one site are merged, and labelled (table, row) after the first.

    Args:
        tables: the table of each response.
        measured: the columns that belong to each table alone, such as its response.
        covariates: the columns that every table must have.
        coords: the coordinates, and any time, by which rows are matched.
        groups: the covariates that only name the groups of random effects, which a table may lack.
    """
    names = [name for own in measured for name in own]
    if twice := sorted({name for name in names if names.count(name) > 1 or name in covariates}):
        raise ValueError(f"More than one formula uses {listing(twice)}, from different tables. Rename the columns.")
    keys = coords.with_time
    parts = []
    for number, (table, own) in enumerate(zip(tables, measured, strict=True), start=1):
        require([*keys, *own], table.columns, f"Table {number}")
        needed = [name for name in covariates if name in table or name not in groups]
        require(needed, table.columns, f"Table {number}", _COVARIATES)
        part = table[list(dict.fromkeys([*keys, *needed, *own]))].set_axis(table.index.to_flat_index())
        parts.append(part.assign(**{coords.time: Clock.of(tables[0], coords.time).read(part)}) if coords.time else part)
    whole = pd.concat(parts, keys=range(1, len(parts) + 1), names=["table", "row"])
    repeat = np.concatenate([part.groupby(keys, dropna=False).cumcount() for part in parts])
    # Rows of different levels of a group are not merged.
    keys += [name for name in groups if all(name in table for table in tables)]
    site = whole.groupby([*keys, repeat], sort=False, dropna=False).ngroup().to_numpy()
    return whole.groupby(site).first().set_axis(whole.index[np.unique(site, return_index=True)[1]])
