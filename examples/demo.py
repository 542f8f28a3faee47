"""Fit the Meuse zinc data, and write a map of prediction and uncertainty to the folder demo/."""

from pathlib import Path

import jaxgeo as jg

data = jg.datasets.meuse()
cells = jg.datasets.meuse_grid().set_index(["y", "x"]).to_xarray().sortby(["y", "x"])

fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", data, coords=("x", "y"), seed=0)
print(fit, jg.scores(fit.cross_validate()).to_string(), sep="\n\n")
result = fit.predict(cells)

folder = Path("demo")
folder.mkdir(exist_ok=True)
jg.write(result, folder / "zinc.nc")
jg.plot.maps(result, data).savefig(folder / "zinc.png", dpi=110)
print(f"\nWrote {folder / 'zinc.png'} and {folder / 'zinc.nc'}")
