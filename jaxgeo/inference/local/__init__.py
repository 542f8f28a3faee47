"""What the terms of Vecchia's likelihood tell, each of one place: a quick pilot fit, and any non-stationarity."""
