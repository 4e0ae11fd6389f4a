"""Results, their tables, and ArviZ."""
