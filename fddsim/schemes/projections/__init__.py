"""Linear measurements of the channel as analog symbols, decoded with the help of SRS."""
