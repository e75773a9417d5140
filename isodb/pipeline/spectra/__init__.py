"""What the steps of all spectrometers share: the line list, and the rows of the lines that are found."""
