"""The built-in list of lines, with their wavelengths in vacuum (um) and the source of each."""

from isodb.caldb.entries import Entry, rows_of
from isodb.caldb.lws.published import HANDBOOK, STANDARD_LINES

# The JWST line list (Marston 2017), as jdaviz distributes it in Atomic-Ionic.csv.
_FINE_STRUCTURE = {
    "[Si VII]": (2.48334,),
    "[Mg VIII]": (3.02795,),
    "[Ca IV]": (3.20671,),
    "[Si IX]": (3.9357,),
    "[Mg IV]": (4.4867,),
    "[Ar VI]": (4.5295,),
    "[Fe II]": (5.340169, 17.93602, 24.51919, 25.98839),
    "[Mg V]": (5.6098, 13.521),
    "[Ni II]": (6.636,),
    "[Ar II]": (6.985274,),
    "[Na III]": (7.3178,),
    "[Ne VI]": (7.6524,),
    "[Ar V]": (7.90158, 13.10219),
    "[Ar III]": (8.99138, 21.8291),
    "[S IV]": (10.51049,),
    "[Cl IV]": (11.759,),
    "[Ne II]": (12.81354,),
    "[Ne V]": (14.32168, 24.3175),
    "[Cl II]": (14.3678,),
    "[Ne III]": (15.55505,),
    "[S III]": (18.71303,),
    "[Fe III]": (22.925,),
    "[S I]": (25.249,),
    "[O IV]": (25.8903,),
}
# Beyond that list's end: Lutz, Colgan and Haas's list for ISO, as jdaviz distributes it in Atomic-ISO.csv.
_BEYOND_28_UM = {"[S III]": 33.480, "[Si II]": 34.814, "[Fe II]": 35.3491, "[Ne III]": 36.009}
# By upper and lower level. The JWST line list again, in jdaviz's H-He.csv.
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
}
# S(0) to S(9) of the ground state, and O(5) to O(7) of v = 1-0: Black and van Dishoeck's list, in jdaviz's H2-ISO.csv.
_H2_ROTATIONAL = (28.21883, 17.03484, 12.27861, 9.66492, 8.02505, 6.90952, 6.10857, 5.51118, 5.05312, 4.69466)
_H2_VIBRATIONAL = {5: 3.23499, 6: 3.50081, 7: 3.80740}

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
    *((f"H2 1-0 O({j})", at) for j, at in _H2_VIBRATIONAL.items()),
    *dict.fromkeys(line[:2] for line in STANDARD_LINES),
    *((name, round(299_792.458 / frequency, 4)) for name, frequency in _MOLECULES),
)
_SOURCES = (
    "Fine structure and H I to 28 um from the JWST line list (Marston 2017), and to 36 um from Lutz, Colgan and Haas; "
    "H2 from Black and van Dishoeck; all three as distributed with jdaviz. "
    f"Beyond, {HANDBOOK}, table 5.12; H2O and OH from LAMDA (Schoier et al. 2005); CO from its rotational constants"
)

ENTRIES = (Entry("lws_line_list", _SOURCES, rows_of(("species", "rest_wavelength"), _LINES)),)
