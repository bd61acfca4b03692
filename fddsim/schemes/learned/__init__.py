"""Learned feedback: a report is a plain string of bits, whose meaning a decoder has learned."""
