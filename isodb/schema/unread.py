"""Why no step starts from a product, and what its owner can do. `{view}` stands for the product's raw view."""

_USUAL = "it is stored as it came, in views that begin with {view}"

_NO_LAYOUT = "its columns are not published, so no step guesses at them; query {view}, or "
_GROUPS = {
    ("LSNR",): "it lacks the responsivity corrections; ingest the observation's LSAN",
    ("SWSP", "SWER"): "isodb takes SWS data from the finished product only; ingest the observation's SWAA",
    ("PPAE", "PPAS"): _NO_LAYOUT + "ingest the observation's PPAP or PGAI",
    ("PCAP", "PCAE", "PCAS"): _NO_LAYOUT + "ingest the observation's PGAI, if it is a map",
    ("PSAP", "PSAE", "PSAS", "PLAP", "PLAE", "PLAS"): (
        _NO_LAYOUT + "name its columns with `isodb ingest --spectrum FILE --target NAME --columns WAVE,FLUX`"
    ),
    ("PGAU", "PGAT"): "it goes with a map; ingest the observation's PGAI",
    ("CPSL", "CSSP"): _NO_LAYOUT + "ingest the observation's CMOS or CMAP",
    ("CVF",): "a cube needs no processing; it is in the view cam_cubes, and `isodb plot` and `isodb export` take it",
    ("IIPH", "IRPH", "AOCS", "GEHK", "PSTA", "CSTA", "SSTA"): (
        "pointing or status records, without science data; they are in the view {view}"
    ),
}
_ADVICE = {code: text for codes, text in _GROUPS.items() for code in codes}


def advice_for(code: str) -> str:
    """One line for a product code, such as PCAP."""
    return _ADVICE.get(code, _USUAL).format(view=f"raw_{code.lower()}")


def has_advice(code: str) -> bool:
    """Whether this is a product that no chain is known to start from."""
    return code in _ADVICE
