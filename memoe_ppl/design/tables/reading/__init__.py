"""Read data files as people and spreadsheets save them."""

from memoe_ppl.design.tables.reading.table import read_table

__all__ = ["read_table"]
