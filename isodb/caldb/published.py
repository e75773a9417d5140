"""The built-in set: values that the instruments' publications print."""

from isodb.caldb import cam_published, lws_published, pht_published

NAME = "published"
ENTRIES = (*lws_published.ENTRIES, *pht_published.ENTRIES, *cam_published.ENTRIES)
