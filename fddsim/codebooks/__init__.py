"""What both ends agreed: beams, orthonormalisation, tables, and a report's meaning."""
