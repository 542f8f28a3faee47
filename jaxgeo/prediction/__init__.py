"""The methods that all fits share, such as `predict`, `simulate`, `aggregate` and `cross_validate`.

Array shapes are written with c for the number of prediction locations, n for the rows of the data, m for the responses,
d for the coordinates and p for the columns of the design matrix. In the code, `places` are prediction locations.

The "model's scale" is that on which the response is modelled, such as log zinc or the linear predictor η. A `Scale` is
the monotone transformation that leads there from the units in which results are wanted. The "signal" is the response
without its nugget, and a "measurement" includes the nugget.
"""
