"""Each built-in wavelength against a source other than its own."""

import re

from pytest import approx
from support.flight_lines import LIGHT, LISTED

# um, from the levels of NIST's Atomic Spectra Database as PyNeb 1.1 distributes them.
NIST = """
    [Si IX] 2.58465; [Al V] 2.90529; [Mg VIII] 3.02847; [K VII] 3.19053; [Ca IV] 3.20698; [Al VI] 3.66032;
    [Ca V] 4.15852; [Ca V] 11.48237; [Ar VI] 4.52923; [K III] 4.61808; [Na VII] 4.68470; [Fe II] 4.88914;
    [Fe II] 5.34017; [Fe II] 6.72128; [Fe II] 17.93603; [Fe II] 24.51919; [Fe II] 25.98839; [Fe II] 35.34872;
    [Mg VII] 5.50358; [K IV] 5.98193; [Ca VII] 6.15422; [Ni II] 6.63596; [Ni II] 10.68216; [Ar II] 6.98527;
    [Na III] 7.31770; [Ne VI] 7.65222; [Ar V] 7.90187; [Ar V] 13.10211; [Na VI] 8.61059; [Na VI] 14.39636;
    [Ar III] 8.99143; [Ar III] 21.83120; [Na IV] 9.03914; [Na IV] 21.29019; [S IV] 10.51049; [Ne II] 12.81355;
    [Ne V] 14.32172; [Ne V] 24.31747; [Cl II] 14.36782; [Ne III] 15.55510; [P III] 17.88461; [S III] 18.71293;
    [S III] 33.47953; [Fe III] 22.92579; [S I] 25.24902; [Si II] 34.81409; [O III] 51.81455; [O III] 88.35639;
    [N III] 57.33945; [O I] 63.18516"""
# Of Lutz, Colgan and Haas, where NIST's levels are rounded; and [Ne III] as Cloudy has it.
OTHERS = "[Si VII] 2.48334; [Si IX] 3.9357; [O I] 145.525439; [C II] 157.7409; [N II] 121.89806; [Ne III] 36.013"
# These were measured by ISO itself, and older levels are off by 85 to 1,000 km/s. Flight spectra bear them out.
BY_ISO = {4.4867, 5.6098, 6.4923, 11.759, 13.521, 25.8903}
# Of Geballe's list, S(0) to S(9), and Q(7) and O(3) to O(7) of v = 1-0.
H2 = "28.221 17.035 12.279 9.6649 8.0258 6.9091 6.1088 5.5115 5.0529 4.6947 2.5001 2.8025 3.0039 3.235 3.5007 3.8075"
# Of a table for Herschel's PACS, which was made from the molecules' levels, and lacks OH at 53 and 99 um.
PACS = """
    66.4394 75.3826 78.7443 99.4956 108.0759 113.5402 132.4117 136.4994 174.6303 179.5312 180.4928
    104.4476 108.7655 113.4605 118.5837 124.1965 130.3722 137.1998 144.7878 153.2706 162.8157 173.6358 186.0040
    79.1175 79.1811 84.4224 84.5988 119.2374 119.4445 163.1247 163.4001"""


def starting(*prefixes):
    return {rest: name for rest, name in LISTED.items() if name.startswith(prefixes)}


def misses(listed, others):
    """km/s from each listed line to the nearest of the others."""
    return {rest: min(abs(other / rest - 1) for other in others) * LIGHT for rest in listed}


def test_fine_structure_lines():
    second = re.findall(r"(\[.*?\]) ([\d.]+)", NIST + OTHERS)
    for rest, name in starting("[").items():
        own = [float(at) for other, at in second if other == name]
        assert rest in BY_ISO or misses([rest], own)[rest] < 55, (name, rest)
    assert max(misses([121.898, 36.0135], [121.89806, 36.01345]).values()) < 1
    assert {121.898, 36.0135} <= LISTED.keys()


def test_recombination_lines_follow_rydbergs_formula():
    constants = {"H I": 10.967758, "He II": 4 * 10.972227}  # per um
    lines = starting(*constants)
    assert len(lines) == 23
    for rest, name in lines.items():
        atom, upper, lower = re.fullmatch(r"(.*) (\d+)-(\d+)", name).groups()
        assert rest == approx(1 / (constants[atom] * (int(lower) ** -2 - int(upper) ** -2)), rel=2e-5), name


def test_lines_of_h2():
    """Q(J) and O(J + 2) share their upper level, and so differ by S(J)."""
    at = {name: rest for rest, name in starting("H2 ").items()}
    q_branch = [at[f"H2 1-0 Q({j})"] for j in range(1, 7)]
    o_branch = [at[f"H2 1-0 O({j})"] for j in range(3, 8)] + [4.16239]
    combined = [1 / (1 / o + 1 / at[f"H2 S({j})"]) for j, o in enumerate(o_branch, 1)]
    assert max(misses(q_branch, combined).values()) < 15
    assert max(misses(set(at.values()) - set(q_branch), list(map(float, H2.split()))).values()) < 30


def test_lines_of_the_other_molecules():
    found = misses(starting("CO ", "H2O ", "OH"), list(map(float, PACS.split())))
    assert [round(rest) for rest, miss in sorted(found.items()) if miss > 15] == [53, 53, 99, 99]
