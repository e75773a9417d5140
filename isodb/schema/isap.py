"""The columns of ESA's finished spectra, by the names that they have in the files that ISAP saves."""

MASKED = 1 << 30  # in FLAG: struck out by the user in ISAP
SUFFIX = "_isap"  # of the raw table that holds such a file

LSAN = {
    "wave": "lsanwav",
    "waveu": "lsanwavu",
    "flux": "lsanflx",
    "stdev": "lsanflxu",
    "det": "lsandet",
    "itk": "lsanitk",
    "rpid": "lsanrpid",
    "line": "lsanline",
    "sdir": "lsansdir",
    "scnt": "lsanscnt",
    "status": "lsanstat",
    "flag": "lsanflag",
}
SWAA = {
    "wave": "swaawave",
    "flux": "swaaflux",
    "stdev": "swaastdv",
    "det": "swaadetn",
    "itk": "swaaitk",
    "line": "swaaline",
    "sdir": "swaasdir",
    "scnt": "swaascnt",
    "status": "swaastat",
    "flag": "swaaflag",
}
