"""Random tables in random ordinary forms come back value for value, or are refused with their cause."""

import os
import random
import re

import numpy as np
import pytest

from isodb import InputError, UsageError
from isodb.files.sources import Source
from isodb.ingest.bands import BandOptions, read_band
from isodb.ingest.catalogs import ListOptions, read_catalog
from isodb.ingest.spectra import SpectrumOptions, read_spectrum

ROUNDS = int(os.environ.get("ISODB_TABLES", 700))
WORDS = ["wavelength", "flux", "error", "lambda", "response", "name", "ra", "dec", "class", "micron", "Jy", "um", "f60"]
WORDS += ["sigma", "the", "of", "and", "in", "is", "per", "spectrum", "NGC", "6302", "1", "2", "3.5", "1997", "made"]
WORDS += [
    "by",
    "us,",
    "calibrated",
    "column",
    "1:",
    "ISO-LWS",
    "(total)",
    "[raw]",
    "=",
    ";",
    "|",
    '"a"',
    '14"',
    "don't",
]
SEPARATORS = (" ", "   ", "\t", ",", ", ", ";", "|", " | ", "aligned")
CAUSE = re.compile(r"line \d+|--columns|--\w+-unit|the file says|two columns named")


def prose(rng, width):
    return " ".join(rng.choices(WORDS, k=rng.choice([width, width, rng.randint(1, 9)])))


def written(rng, names, rows):
    """The text of a table, and whether a line that is no header has nothing but names of columns, as one would."""
    separator = rng.choice(SEPARATORS)
    has_blanks = any(" " in cell for row in rows for cell in row)
    if has_blanks and separator == " ":
        rows = [[f'"{cell}"' if " " in cell else cell for cell in row] for row in rows]
    if separator in (";", "\t") and rng.random() < 0.3:
        rows = [[cell if ":" in cell else cell.replace(".", ",") for cell in row] for row in rows]

    def line(cells):
        return "".join(cell.rjust(18) for cell in cells) if separator == "aligned" else separator.join(cells)

    mark = rng.choice(["# ", "#", "% ", "! ", "## "])
    lines = [mark + prose(rng, len(rows[0])) for _ in range(rng.choice([0, 0, 1, 2, 12]))]
    if rng.random() < 0.25:
        lines.insert(0, "Results " + prose(rng, len(rows[0]) - 1))
    last_words = set(re.findall(r"\w+", lines[-1].lower())) if lines and not names else {"no"}
    lines += [""] * (rng.random() < 0.2)
    if names:
        lines.append(rng.choice(["", "", mark]) + line(names))
        lines += ["-" * 20] * (rng.random() < 0.15)
    body = [line(row) for row in rows]
    for extra in ("", mark + prose(rng, len(rows[0]))):
        if rng.random() < 0.2:
            body.insert(rng.randint(1, len(body)), extra)
    ending = rng.choice(["\n", "\r\n"])
    is_like_header = len(last_words & {"wavelength", "lambda", "micron", "um", "flux", "jy", "response"}) > 0
    is_like_header &= last_words <= {"wavelength", "lambda", "micron", "um", "flux", "jy", "response", "error", "sigma"}
    return (ending.join(lines + body) + ending * rng.randint(0, 2)).encode(), is_like_header


def numbers(rng, count, rising=False):
    """As text: small whole numbers, decimals or powers of ten."""
    style = rng.choice(["{:.0f}", "{:.2f}", "{:.4e}", "{:g}"])
    steps = [rng.choice([1, 2, 3]) + (style != "{:.0f}") * rng.choice([0, 0.25, 0.5]) for _ in range(count)]
    return [style.format(value) for value in (np.cumsum(steps) if rising else steps)]


def curve(rng, first_names, second_names):
    """A file of wavelengths, values and perhaps errors and more, with those columns as numbers."""
    count = rng.choice([2, 3, 9, 40])
    columns = [numbers(rng, count, rising=True), *(numbers(rng, count) for _ in range(rng.randint(1, 3)))]
    names = [rng.choice(first_names), rng.choice(second_names), rng.choice(["error", "stdv", "unc"]), "scan"]
    order = list(range(len(columns)))
    has_header = rng.random() < 0.6
    if has_header and rng.random() < 0.4:
        rng.shuffle(order)
    rows = [[columns[column][row] for column in order] for row in range(count)]
    data, is_like_header = written(rng, has_header and [names[column] for column in order], rows)
    given = [str(order.index(column) + 1) for column in (0, 1)] if is_like_header or rng.random() < 0.3 else None
    return Source("t.txt", data), given, [list(map(float, column)) for column in columns], has_header


def spectrum(rng):
    source, given, truth, has_header = curve(rng, ["wavelength", "Wave (um)", "LAMBDA"], ["flux", "Flux [Jy]", "fnu"])
    yield source
    rows = read_spectrum(source, "x", SpectrumOptions("Jy", "um", given)).tables["spectra"].to_pydict()
    assert [rows["wavelength"], rows["flux_jy"]] == truth[:2]
    if has_header and len(truth) > 2:
        assert rows["flux_err_jy"] == truth[2]


def band(rng):
    source, given, truth, _ = curve(rng, ["wavelength", "lambda[um]"], ["response", "Transmission", "T"])
    yield source
    rows = read_band(source, "x", BandOptions("energy", truth[0][0], "um", given)).tables["bands"].to_pydict()
    assert [rows["wavelength"], rows["response"]] == truth[:2]


def source_list(rng):
    count = rng.choice([1, 2, 5, 30])
    columns = {
        "name": [rng.choice(["NGC {}", "M{}", "{}", "IRAS0{}000+1000", "alf {} Ori"]).format(n) for n in range(count)],
        "ra": numbers(rng, count),
        "dec": numbers(rng, count),
        "f60": [rng.choice([cell, cell, "null"]) for cell in numbers(rng, count)],
        "class": rng.choices(["star", "PN", "H II", "2"], k=count),
    }
    names = rng.choice([["name", "class"], ["name", "f60"], ["ra", "dec"], ["name", "ra", "dec", "f60", "class"]])
    rng.shuffle(names)
    source = Source("t.txt", written(rng, names, list(zip(*(columns[name] for name in names), strict=True)))[0])
    yield source
    rows = read_catalog(source, "x", ListOptions()).tables["listed_sources"].to_pydict()
    for name in names:
        cells = columns[name]
        truth = cells if name in ("name", "class") else [None if cell == "null" else float(cell) for cell in cells]
        assert rows[name.replace("f60", "fnu_60")] == truth


@pytest.mark.parametrize("kind", [spectrum, band, source_list])
def test_every_value_comes_back_or_the_cause_is_named(kind):
    wrong, refused = [], []
    for seed in range(ROUNDS):
        steps = kind(random.Random(seed))
        text = next(steps).data.decode()
        try:
            next(steps, None)
        except (InputError, UsageError) as error:
            (refused if CAUSE.search(str(error)) else wrong).append(f"seed {seed}: {error}\n{text[:500]}")
        except AssertionError:
            wrong.append(f"seed {seed}: misread\n{text[:500]}")
    assert not wrong, f"{len(wrong)} wrong\n" + "\n".join(wrong[:8])
    assert len(refused) < 0.04 * ROUNDS, f"{len(refused)} refused\n" + "\n".join(refused[:8])
