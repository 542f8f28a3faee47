"""The machine at hand, and how work is divided among its cores or devices."""
