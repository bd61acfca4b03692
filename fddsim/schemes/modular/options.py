"""The paper's schemes: {ind, indpi, owp, swp} with {ext2, int5, pcb}."""

import re
from functools import partial
from pathlib import Path
from typing import Literal, get_args

from pydantic import Field, field_validator

from fddsim.base.errors import InputError
from fddsim.base.text_files import user_path
from fddsim.phy.panel import Panel
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.schemes.modular.codebook.quantisers import (
    Ext2,
    Int5,
    Product,
    Quantiser,
    component_table,
    table_name,
)
from fddsim.schemes.modular.codebook.report import ModularCodebook
from fddsim.schemes.modular.codebook.structure import (
    BeamTable,
    Structure,
    StructureName,
    split_oversampling,
)
from fddsim.schemes.modular.codebook.trained import TrainedCodebook
from fddsim.schemes.modular.codebook.wideband import IdealWideband, QuantisedWideband
from fddsim.schemes.modular.encoder.search import ModularEncoder, Principle

_MOST_OVERSAMPLING = 1024
"""At 32 to each axis, rounding an angle already loses under 0.1% of a beam's power."""


class ModularOptions(SchemeOptions):
    """The options of the wideband report, and of the search."""

    k: int = Field(8, ge=1, description="Coordinates per subband (K).")
    structure: StructureName = Field("b00b", description="The polarisation structure.")
    oversampling: str = Field(
        "16", description="TSODFT oversampling: a product such as 16, or a split such as 8x2."
    )
    codebook: str | None = Field(
        None, description="A file from `fddsim train`, whose beams replace TSODFT."
    )
    wideband: Literal["quantised", "ideal"] = Field(
        "quantised", description="`ideal` sends eigenvectors and amplitudes unquantised."
    )
    covariance: Literal["normalised", "unnormalised"] = Field(
        "normalised", description="Whether each subband has unit norm in the covariance."
    )
    search: Literal["paper", "refined"] = Field(
        "paper", description="`refined` searches for the final distortion; same payload format."
    )

    @field_validator("oversampling")
    @classmethod
    def _product_or_split(cls, text: str) -> str:
        match = re.fullmatch(r"([0-9]{1,4})(?:x([0-9]{1,4}))?", text)
        if not match or not 1 <= int(match[1]) * int(match[2] or 1) <= _MOST_OVERSAMPLING:
            raise ValueError(
                f"expected a product from 1 to {_MOST_OVERSAMPLING} such as 16, "
                f"or a split such as 4x4, got '{text}'."
            )
        return text

    def quantiser(self) -> tuple[Quantiser, dict[str, str]]:
        """The subband quantiser, and the checksums of its tables."""
        raise NotImplementedError


class _ScalarOptions(ModularOptions):
    m: int | None = Field(
        None,
        ge=0,
        description="Coordinates with fine phases: by default 5 (EXT2) or 2 (INT5), at most k-1.",
    )
    strong_bits: int = Field(3, ge=1, le=12, description="Bits of a fine phase (Bl).")
    weak_bits: int = Field(2, ge=0, le=12, description="Bits of each other phase (Bs).")

    def _sizes(self, usual_m: int) -> tuple[int, int, int, int]:
        m = min(usual_m, self.k - 1) if self.m is None else self.m
        return self.k, m, self.strong_bits, self.weak_bits


class Ext2Options(_ScalarOptions):
    def quantiser(self) -> tuple[Quantiser, dict[str, str]]:
        return Ext2(*self._sizes(5)), {}


class Int5Options(_ScalarOptions):
    def quantiser(self) -> tuple[Quantiser, dict[str, str]]:
        return Int5(*self._sizes(2)), {}


class ProductOptions(ModularOptions):
    nl: int = Field(2, description="Coordinates per block (Nl): 1, 2 or 4.")
    nb: int = Field(6, description="Bits per block (Nb): 2-7, 3-12 or 5-12 for nl = 1, 2 or 4.")

    def quantiser(self) -> tuple[Quantiser, dict[str, str]]:
        table, checksum = component_table(self.nl, self.nb)
        return Product(self.k, table), {table_name(self.nl, self.nb): checksum}


def _codebook(
    principle: Principle, options: ModularOptions, panel: Panel, subbands: int
) -> ModularCodebook:
    structure = Structure(options.structure, panel, options.k)
    quantiser, checksums = options.quantiser()
    if options.wideband == "ideal":
        if options.codebook is not None:
            raise InputError("wideband=ideal uses no codebook. Leave out one of the two options.")
        return ModularCodebook(IdealWideband(structure), quantiser, subbands, checksums)
    users: frozenset[str] = frozenset()
    if options.codebook is None:
        factors = [int(factor) for factor in options.oversampling.split("x")]
        split = factors if len(factors) == 2 else split_oversampling(panel, factors[0])
        table = structure.tsodft_table(*split)
    else:
        trained = _trained(user_path(options.codebook), structure)
        table = BeamTable(trained.table)
        checksums["codebook"] = trained.checksum
        users = trained.users
    wideband = QuantisedWideband(structure, table, orthonormal=principle in ("owp", "swp"))
    return ModularCodebook(wideband, quantiser, subbands, checksums, users)


def _trained(path: Path, structure: Structure) -> TrainedCodebook:
    trained = TrainedCodebook.load(path)
    if trained.panel != structure.panel:
        raise InputError(
            f"the codebook {path} is for the array {trained.panel}, not {structure.panel}. "
            "Use that array, or train a codebook for this one."
        )
    if trained.vectors.shape[1] != structure.dimension:
        raise InputError(
            f"structure={structure.name} needs beams of length {structure.dimension}, and {path} "
            f"has {trained.vectors.shape[1]}. Train with --structure {structure.name}."
        )
    return trained


def _encoder(
    principle: Principle, options: ModularOptions, codebook: ModularCodebook
) -> ModularEncoder:
    refined, needs_gains = options.search == "refined", options.covariance == "unnormalised"
    return ModularEncoder(codebook, principle, refined, needs_gains)


_PRINCIPLES = {
    "ind": "independent beams",
    "indpi": "independent beams with a pseudo-inverse",
    "owp": "orthonormalised beams",
    "swp": "sequentially chosen orthonormalised beams",
}
_QUANTISERS: dict[str, tuple[type[ModularOptions], str]] = {
    "ext2": (Ext2Options, "scalar subbands in wideband order"),
    "int5": (Int5Options, "scalar subbands in their own order"),
    "pcb": (ProductOptions, "product-codebook subbands"),
}

DEFINITIONS = {
    f"{principle}-{name}": Definition(
        f"{_PRINCIPLES[principle]}; {about}",
        options,
        partial(_codebook, principle),
        partial(_encoder, principle),
    )
    for principle in get_args(Principle)
    for name, (options, about) in _QUANTISERS.items()
}
