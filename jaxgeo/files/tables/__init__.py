"""Readers of table formats: delimited text, Geo-EAS, Excel and Parquet."""
