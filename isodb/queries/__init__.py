"""Views and ready-made queries, and running SQL on an archive."""

from importlib import resources


def sql_file(name: str) -> str:
    """The text of a .sql file of this package, such as 'views/provenance'."""
    return resources.files(__name__).joinpath(f"{name}.sql").read_text(encoding="utf-8")
