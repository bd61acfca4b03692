"""The 5G NR codebooks: Type I single panel, Type II, and enhanced Type II with and without Doppler.

Layouts follow TS 38.212 6.3.2.1.2 and precoders TS 38.214 5.2.2.2, both V19.4.0.
"""
