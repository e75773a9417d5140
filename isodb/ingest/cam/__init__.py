"""What ingesting needs to know of ISOCAM."""
