"""The numbers of FITS's ASCII tables, which follow Fortran's rules (FITS standard 4.0, section 7.2.5)."""

import math
import re

_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?")


def parse(text: str, code: str, decimals: int) -> float | None:
    """A field's value. Without a point, its last `decimals` digits are decimals. Raises ValueError if it is none.

    A blank field, which the standard reads as 0, gives None: a missing flux must not pass for a measured one. So do
    the stars of a value that did not fit.
    """
    bare = text.replace(" ", "").upper()
    if not bare.strip("*") or bare.lstrip("+-") == "NAN":
        return None
    if code == "I":
        return int(bare)
    if not (match := _REAL.fullmatch(bare)):
        return float(bare)  # an infinity
    exponent = int(match[2] or match[3] or 0) - (0 if "." in match[1] else decimals)
    return float(f"{match[1]}e{exponent}")


def show(value: float, code: str, width: int, decimals: int) -> str:
    """A field of this width that reads as `value`: in the column's own format if that holds all its digits."""
    if not math.isfinite(value):
        return " " * width
    if code == "I":
        return str(round(value)).rjust(width)[:width]
    forms = [f"{value:#.{decimals}{'f' if code == 'F' else 'E'}}"]
    forms += [f"{value:#.{digits}{style}}" for digits in range(17) for style in "fE"]
    forms += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", re.sub(r"E([+-])0*(?=\d)", r"\1", form)) for form in forms]
    forms.append(f"{value * 10**decimals:.0f}")
    fitting = [form for form in forms if len(form) <= width] or ["*" * width]
    return min(fitting, key=lambda form: _miss(form, value, decimals)).rjust(width)


def _miss(form: str, value: float, decimals: int) -> float:
    miss = abs((parse(form, "F", decimals) or 0) - value)
    return miss if miss > 1e-15 * abs(value) else 0
