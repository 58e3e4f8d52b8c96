"""The steps behind `crb.pipeline.tables.table`: bytes to text, text to cells, cells to values."""
