"""The second built-in set: `published`, with each correction that tests its own need.

An archive stores it when it is first used. From then on it is an ordinary set, which a new release leaves alone.
"""

from isodb.engine.settings import Parameters
from isodb.schema.catalogue import RECOMMENDED

NAME = RECOMMENDED
PARAMETERS: Parameters = {
    "lws_quarter_second": {"apply": True, "only_from_raw": True},
    "lws_transients": {"apply": True},
    "lws_fabry_perot": {"remove_profile": True, "side_orders": True},
    "lws_defringe": {"apply": True},
    "lws_checks": {"mend_lines": True},
    "lws_leak": {"apply": True},
}
