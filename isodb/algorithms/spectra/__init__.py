"""What the spectra of all instruments share. `finder.find_lines` is the way in to their lines."""
