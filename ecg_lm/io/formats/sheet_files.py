# FORWARD
# ruff: noqa
from .table_files import read_parquet, read_workbook
