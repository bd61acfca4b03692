"""Field layouts, bits in and out, CRCs, size audits and report files."""
