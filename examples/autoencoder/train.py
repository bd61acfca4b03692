"""Train the weights on generated channels: `python train.py fddsim_autoencoder/weights.npz`.

The best linear autoencoder under squared error is the principal components, so no descent is
needed. They are found for frequency and for space apart, which keeps the file small.
"""

import sys
from pathlib import Path

import numpy as np

import fddsim

scenario = fddsim.load_scenario("default", {"channel.users": 5000, "seed": 1000})
h = fddsim.generate_channels(scenario).astype(complex)
h /= np.linalg.norm(h, axis=-1, keepdims=True)

frequency = np.linalg.eigh(np.tensordot(h, h.conj(), ((0, 2), (0, 2))))[1].T
space = np.linalg.eigh(np.tensordot(h, h.conj(), ((0, 1), (0, 1))))[1].T
latent = h.reshape(len(h), -1) @ np.kron(frequency, space).conj().T

with Path(sys.argv[1]).open("xb") as file:
    np.savez(file, frequency=frequency, space=space, spread=latent.std(axis=0) / np.sqrt(2))
