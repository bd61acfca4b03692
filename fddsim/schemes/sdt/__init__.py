"""Space-delay tracking, `sdt`: both ends follow moving paths, and a report corrects them."""
