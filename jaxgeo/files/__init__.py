"""Everything that touches files: reading tables and rasters, writing results, and saving fits.

Data come in through `opening` and `reading`, and results go out through `writing`. Saved fits are the work of
`storage`, `schema` and `encoding`. Most of the other modules handle one format each.
"""
