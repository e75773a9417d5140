"""Forward models that write files in the archive's formats. They share no formula with the algorithms."""

from isodb.simulate.run import simulate

__all__ = ["simulate"]
