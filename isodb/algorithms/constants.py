"""Constants of nature."""

SPEED_OF_LIGHT = 299_792.458  # km/s, by definition
