"""A wideband report and a subband quantiser, joined into one codebook."""

from collections.abc import Mapping, Sequence

from fddsim.messages.fields import Repeat, Values
from fddsim.messages.layout import Layout
from fddsim.phy.beams import orthonormalise
from fddsim.phy.norms import normalise
from fddsim.phy.vectors import Complex
from fddsim.schemes.codebook import Codebook, stack
from fddsim.schemes.modular.codebook.quantisers import Quantiser
from fddsim.schemes.modular.codebook.trained import fingerprints
from fddsim.schemes.modular.codebook.wideband import IdealWideband, QuantisedWideband


class ModularCodebook(Codebook):
    """The estimate is W (amplitude * c), normalised, with W rebuilt from the wideband report."""

    def __init__(
        self,
        wideband: QuantisedWideband | IdealWideband,
        quantiser: Quantiser,
        subbands: int,
        checksums: Mapping[str, str],
        training_users: frozenset[str] = frozenset(),
    ) -> None:
        super().__init__(wideband.structure.panel, subbands)
        self.wideband = wideband
        self.quantiser = quantiser
        self.checksums = checksums
        self._training_users = training_users
        self.wideband_layout = wideband.layout
        self.layout = Layout([Repeat("subband", range(subbands), quantiser.fields)])
        self._keys = [field.key for field in quantiser.fields]
        if isinstance(wideband, IdealWideband):
            self.finite = False
            self.notes = ["Ideal wideband feedback has no finite size; floats stand in for it."]

    def decode(self, reports: Sequence[Values]) -> Complex:
        basis = self.wideband.expand(reports)
        fields = {key: stack(reports, key) for key in self._keys}
        estimates: Complex = self.quantiser.coordinates(fields, basis) @ basis.vectors
        normalise(estimates)
        return estimates

    def wideband_span(self, reports: Sequence[Values]) -> Complex:
        return orthonormalise(self.wideband.expand(reports).vectors)

    def count_trained_on(self, channel: Complex) -> int:
        known = self._training_users
        return sum(user in known for user in fingerprints(channel)) if known else 0
