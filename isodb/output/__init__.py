"""Tables and plots for users. Nothing here reads an archive."""
