"""Fit the Meuse zinc data, and write maps of zinc and of the chance that it passes a limit to the folder demo/."""

from pathlib import Path

import jaxgeo as jg

data = jg.datasets.meuse()
cells = jg.datasets.meuse_grid().set_index(["y", "x"]).to_xarray().sortby(["y", "x"])

fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", data, coords=("x", "y"), seed=0)
print(fit, jg.scores(fit.cross_validate()).to_string(), sep="\n\n")
result = fit.predict(cells, scale="original", exceed=[500])

folder = Path("demo")
folder.mkdir(exist_ok=True)
jg.write(result, folder / "zinc.nc")
jg.write(jg.plot.maps(result, data), folder / "zinc.png")
zinc = result["prediction"]
chance = result["exceedance_500"]
print(f"\nZinc runs from {zinc.min():.0f} to {zinc.max():.0f} mg/kg, with a mean of {zinc.mean():.0f} mg/kg.")
print(f"It is more likely than not to pass 500 mg/kg in {(chance > 0.5).sum():d} of {chance.count():d} cells.")
print(f"Wrote {folder / 'zinc.png'} and {folder / 'zinc.nc'}")
