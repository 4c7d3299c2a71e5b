"""Tables as Parquet parts, and the folders that hold them."""
