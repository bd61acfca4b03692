"""The UE: its agent, its measurement and the encoders, where every search lives."""
