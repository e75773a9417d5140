"""What ingesting needs to know of ISOPHOT."""
