"""The built-in set: values that the instruments' publications print."""

from isodb.caldb import line_list
from isodb.caldb.cam import published as cam_published
from isodb.caldb.lws import published as lws_published
from isodb.caldb.pht import published as pht_published
from isodb.caldb.sws import published as sws_published
from isodb.schema.catalogue import PUBLISHED

NAME = PUBLISHED
ENTRIES = (
    *lws_published.ENTRIES,
    *line_list.ENTRIES,
    *sws_published.ENTRIES,
    *pht_published.ENTRIES,
    *cam_published.ENTRIES,
)
