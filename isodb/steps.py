"""What another package needs to declare a step. The names in `__all__` are public."""

from isodb.engine.settings import StepSettings, setting
from isodb.engine.step import Inputs, Outputs, Step
from isodb.schema.columns import BOOL, DOUBLE, DOUBLES, INT, LONG, REAL, TEXT, Column, Table

__all__ = [
    "BOOL",
    "DOUBLE",
    "DOUBLES",
    "INT",
    "LONG",
    "REAL",
    "TEXT",
    "Column",
    "Inputs",
    "Outputs",
    "Step",
    "StepSettings",
    "Table",
    "setting",
]
