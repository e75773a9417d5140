"""The built-in list of lines, with their wavelengths in vacuum (um) and the source of each."""

from isodb.caldb.entries import Entry, rows_of
from isodb.caldb.lws.published import HANDBOOK, STANDARD_LINES

# The JWST line list (Marston 2017), as jdaviz distributes it in Atomic-Ionic.csv.
_FINE_STRUCTURE = {
    "[Si VII]": (2.48334, 6.4923),
    "[Si IX]": (2.5842, 3.9357),
    "[Al V]": (2.9052,),
    "[Mg VIII]": (3.02795,),
    "[K VII]": (3.19053,),
    "[Ca IV]": (3.20671,),
    "[Al VI]": (3.660,),
    "[Ca V]": (4.1585, 11.482),
    "[Mg IV]": (4.4867,),
    "[Ar VI]": (4.5295,),
    "[K III]": (4.618,),
    "[Na VII]": (4.6847,),
    "[Fe II]": (4.889139, 5.340169, 6.721277, 17.93602, 24.51919, 25.98839),
    "[Mg VII]": (5.5033,),
    "[Mg V]": (5.6098, 13.521),
    "[K IV]": (5.982,),
    "[Ca VII]": (6.154,),
    "[Ni II]": (6.636, 10.6822),
    "[Ar II]": (6.985274,),
    "[Na III]": (7.3178,),
    "[Ne VI]": (7.6524,),
    "[Ar V]": (7.90158, 13.10219),
    "[Na VI]": (8.6106, 14.3964),
    "[Ar III]": (8.99138, 21.8291),
    "[Na IV]": (9.039, 21.29),
    "[S IV]": (10.51049,),
    "[Cl IV]": (11.759,),
    "[Ne II]": (12.81354,),
    "[Ne V]": (14.32168, 24.3175),
    "[Cl II]": (14.3678,),
    "[Ne III]": (15.55505,),
    "[P III]": (17.8846,),
    "[S III]": (18.71303,),
    "[Fe III]": (22.925,),
    "[S I]": (25.249,),
    "[O IV]": (25.8903,),
}
# Beyond that list's end: Lutz, Colgan and Haas's list for ISO, as jdaviz distributes it in Atomic-ISO.csv. That has
# [Ne III] at 36.009, which is 37 km/s short of NIST's levels; the value here is theirs.
_BEYOND_28_UM = {"[S III]": 33.480, "[Si II]": 34.814, "[Fe II]": 35.3491, "[Ne III]": 36.0135}
# By upper and lower level. The JWST line list again. He II's lines between even levels cannot be told from H I's.
_HYDROGEN = {
    "5-4": 4.052262,
    "6-4": 2.625867,
    "6-5": 7.459858,
    "7-5": 4.653778,
    "8-5": 3.740556,
    "9-5": 3.296992,
    "10-5": 3.0392022,
    "11-5": 2.8729959,
    "7-6": 12.371898,
    "8-6": 7.502493,
    "9-6": 5.908213,
    "10-6": 5.128657,
    "11-6": 4.672509,
    "8-7": 19.061898,
    "9-7": 11.308695,
    "10-7": 8.760064,
    "9-8": 27.803379,
    "10-8": 16.209104,
}
_HELIUM = {"7-6": 3.091693, "9-7": 2.826008, "8-7": 4.763508, "9-8": 6.947984, "10-9": 9.713475}
# S(0) to S(9) of the ground state, and lines of v = 1-0: Black and van Dishoeck's list, in jdaviz's H2-ISO.csv.
# O(2) is left out, since it lies within 120 km/s of H I 6-4.
_H2_ROTATIONAL = (28.21883, 17.03484, 12.27861, 9.66492, 8.02505, 6.90952, 6.10857, 5.51118, 5.05312, 4.69466)
_H2_VIBRATIONAL = {
    "Q(7)": 2.49995,
    "O(3)": 2.80251,
    "O(4)": 3.00387,
    "O(5)": 3.23499,
    "O(6)": 3.50081,
    "O(7)": 3.80740,
}
# That copy ends at 2.5 um. Below, Geballe's list within the JWST line list.
_H2_Q_BRANCH = (2.4066, 2.4134, 2.4237, 2.4375, 2.4548, 2.4756)

# GHz, from LAMDA: ortho-water from the lower levels, and the strongest hyperfine component of each OH line.
_WATER = {
    "2_21-2_12": 1661.008,
    "2_12-1_01": 1669.905,
    "3_03-2_12": 1716.770,
    "3_30-3_21": 2196.346,
    "4_23-4_14": 2264.150,
    "4_14-3_03": 2640.474,
    "2_21-1_10": 2773.977,
    "5_05-4_14": 3013.200,
    "4_23-3_12": 3807.259,
    "3_21-2_12": 3977.047,
    "3_30-2_21": 4512.385,
}
_HYDROXYL = (
    1834.747,
    1837.817,
    2509.949,
    2514.317,
    3036.277,
    3036.646,
    3543.779,
    3551.185,
    3786.132,
    3789.215,
    5619.212,
    5628.699,
)
_MOLECULES = (
    *((f"CO {j}-{j - 1}", 2 * 57.635968 * j - 4 * 1.835055e-4 * j**3 + 6 * 1.725e-10 * j**5) for j in range(14, 26)),
    *((f"H2O {levels}", frequency) for levels, frequency in _WATER.items()),
    *(("OH", frequency) for frequency in _HYDROXYL),
)

_LINES = (
    *((species, at) for species, own in _FINE_STRUCTURE.items() for at in own),
    *_BEYOND_28_UM.items(),
    *((f"H I {levels}", at) for levels, at in _HYDROGEN.items()),
    *((f"H2 S({j})", at) for j, at in enumerate(_H2_ROTATIONAL)),
    *((f"H2 1-0 {name}", at) for name, at in _H2_VIBRATIONAL.items()),
    *((f"H2 1-0 Q({j})", at) for j, at in enumerate(_H2_Q_BRANCH, 1)),
    *((f"He II {levels}", at) for levels, at in _HELIUM.items()),
    *dict.fromkeys(line[:2] for line in STANDARD_LINES),
    *((name, round(299_792.458 / frequency, 4)) for name, frequency in _MOLECULES),
)
_SOURCES = (
    "Fine structure, H I and He II to 28 um from the JWST line list (Marston 2017), and to 36 um from Lutz, Colgan and "
    "Haas; H2 from Black and van Dishoeck, and from Geballe; all as distributed with jdaviz. "
    f"[Ne III] 36 from NIST's levels. Beyond, {HANDBOOK}, table 5.12, but [N II] from Lutz, Colgan and Haas; "
    "H2O and OH from LAMDA (Schoier et al. 2005); CO from its rotational constants"
)

ENTRIES = (Entry("lws_line_list", _SOURCES, rows_of(("species", "rest_wavelength"), _LINES)),)
