"""The release number, recorded with every result."""

VERSION = "0.2.0"
