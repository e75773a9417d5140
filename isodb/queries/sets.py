"""Which calibration sets a user's statement reads, so that no result counts twice unless it asks for that.

1. One that does not use `cal_set` reads the default set; or, if only one set has results, that one.
2. One that filters, groups or joins on `cal_set` gets the sets that it asks for. A view that it leaves loose follows
   if only one set is named, and else the statement is refused.
3. Each set is also a schema, which `Views` defines.
"""

import logging
from collections.abc import Mapping

from isodb.errors import UsageError
from isodb.queries.uses import Use, Uses
from isodb.queries.views import Views, words
from isodb.store.catalogue import Catalogue

log = logging.getLogger(__name__)


def processed(catalogue: Catalogue) -> list[str]:
    """The sets that have results."""
    return catalogue.values("SELECT DISTINCT cal_set FROM catalogue.set_results ORDER BY ALL")


def usual(catalogue: Catalogue) -> str:
    """The set whose results are read where none is asked for."""
    with_results = processed(catalogue)
    return with_results[0] if len(with_results) == 1 else catalogue.default_set


def _unasked(views: Views, text: str) -> str:
    """Calibration and failures are the default set's even before it has results."""
    catalogue = views.catalogue
    if not views.reads_results(text):
        return catalogue.default_set
    name = usual(catalogue)
    if (others := processed(catalogue)) and name not in others:
        log.warning("The default set %r has no results; --cal names one that has: %s", name, ", ".join(others))
    return name


def _mend(loose: Use, asked: Use) -> UsageError:
    return UsageError(
        f"this query chooses the calibration sets of {asked.view}, but not those of {loose.view}, whose rows would "
        f"count once for each set; add the condition {loose.alias}.cal_set = {asked.alias}.cal_set, put cal_set "
        f"into USING, or name one set as a schema, as in published.{loose.view}"
    )


def chosen(views: Views, statement: str, own: Mapping[str, str], parameters: Mapping[str, object]) -> str | None:
    """The one set that the views must show to a statement; None if it tells the sets apart itself.

    `own` has the SQL of the user's views and macros that it may use.
    """
    text = " ".join([statement, *own.values()])
    uses = Uses(views, own, parameters).of(statement) if words(text) & {"cal_set", "natural"} else []
    asked = [use for use in uses if any(other.is_asked for other in use.tied)]
    loose = [use for use in uses if use not in asked]
    if not asked:
        return _unasked(views, text)
    if loose and len(processed(views.catalogue)) < 2 and all(views.reads_results(use.view) for use in loose):
        return None
    named = [{name for other in use.tied for name in other.equals} for use in asked]
    if all(len(names) == 1 and names == named[0] for names in named):
        (name,) = named[0]
        if loose or views.catalogue.values("SELECT 1 FROM catalogue.cal_sets WHERE cal_set = ?", [name]):
            return name
    if loose:
        raise _mend(loose[0], asked[0])
    return None
