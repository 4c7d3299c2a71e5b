"""The classes, the densities in them, and what formulas and tables read of those."""
