"""Writes the pages of tables, parameters and the Python API from the declarations in the code."""

import json
import runpy
from pathlib import Path

from isodb.pipeline import STEPS
from isodb.queries import scripts
from isodb.schema import DERIVED, raw, results, spectra, studies, views
from isodb.schema.calibration import KINDS

NOTE = "<!-- Written by `make docs`. -->"


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def describe(table, lead="One row per {}."):
    rows = [(f"`{c.name}`", c.shown_type, c.unit, c.description + " (optional)" * c.optional) for c in table.columns]
    return f"### `{table.name}`\n\n{lead.format(table.row)}\n\n" + markdown(("Column", "Type", "Unit", "Meaning"), rows)


def tables():
    sections = (
        ("Results of all instruments", "", [*results.FROM_SQL, results.PROBLEM_NAMES]),
        (
            "Observations and files",
            "",
            [views.OBSERVATIONS, *views.FROM_CATALOGUE[:2], views.HOUSEKEEPING, views.COLUMN_INFO],
        ),
        (
            "Ingested tables",
            "Each also has `tdt`, `simulated` and `result_id`. `raw_<code>` has `record`, the row of the FITS table "
            "from 0, and the file's own columns in lower case.",
            [raw.HEADERS],
        ),
        ("Derived tables", "Each also has `cal_set`, `tdt`, `simulated` and `result_id`.", DERIVED.values()),
        (
            "Users' tables",
            "Each also has `simulated` and `result_id`. `catalog_<name>` and `own_<name>` have their files' columns.",
            spectra.TABLES.values(),
        ),
        ("Studies", "", studies.TABLES),
        ("Sets and provenance", "", [*views.FROM_CATALOGUE[2:], *views.FROM_SQL]),
    )
    parts = ["# Tables", NOTE]
    for title, lead, members in sections:
        parts += [f"## {title}", lead, *map(describe, members)]
    tags = ", ".join(f"`{column.name}`" for column in views.CALIBRATION_TAGS)
    parts += ["## Calibration kinds", f"Each view also has {tags}. A table to import needs the columns below."]
    parts += [describe(kind.table, "{}.") for kind in KINDS.values()]
    return "\n\n".join(filter(None, parts)) + "\n"


def parameters():
    parts = ["# Parameters", NOTE, "## Steps", "A [calibration set](calibration.md#parameters) sets these."]
    for step in STEPS.values():
        kinds = [*step.calibrations, *(f"{kind} (if chosen)" for kind in step.calibrations_if)]
        kinds += [f"{kind} (if the data call for it)" for kind in step.calibrations_if_asked]
        parts += [f"### `{step.name}`", f"Writes {', '.join(step.outputs)}. Calibration: {', '.join(kinds) or 'none'}."]
        rows = [
            (f"`{name}`", f"`{json.dumps(given.default)}`", given.unit, ", ".join(given.choices), given.meaning)
            for name, given in step.parameters.items()
        ]
        parts += [markdown(("Parameter", "Default", "Unit", "Choices", "Meaning"), rows)] * bool(rows)
    given = {
        name: (f"`{name}`", parameter.default or "needed", parameter.meaning)
        for folder in ("macros", "studies")
        for _, script in sorted(scripts.folder(folder).items())
        for name, parameter in script.parameters.items()
    }
    parts += [
        "## Studies",
        "`isodb study` shows which study takes which.",
        markdown(("Parameter", "Default", "Meaning"), given.values()),
    ]
    return "\n\n".join(parts) + "\n"


def python():
    return runpy.run_path(str(Path(__file__).with_name("python_api.py")))["page"](NOTE)


PAGES = {"tables.md": tables, "parameters.md": parameters, "python.md": python}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (Path(__file__).parent / page).write_text(write())
