"""The release number, recorded with every result."""

VERSION = "0.3.0"
