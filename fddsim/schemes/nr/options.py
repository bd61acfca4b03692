"""The `type1`, `type2`, `etype2`, `etype2-doppler` and `etype2-ps` schemes."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field

from fddsim.base.errors import InputError
from fddsim.phy.panel import Panel
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.schemes.nr.codebook.beams import LARGE_PANELS
from fddsim.schemes.nr.codebook.doppler import DopplerCodebook
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.codebook.port_selection import (
    PORTS,
    RELEASE_19_PORTS,
    Release16PortSelection,
    Release17PortSelection,
)
from fddsim.schemes.nr.codebook.type1 import Type1Base, Type1Codebook
from fddsim.schemes.nr.codebook.type1_large import ModeACodebook, ModeBCodebook
from fddsim.schemes.nr.codebook.type2 import Type2Codebook
from fddsim.schemes.nr.encoder.base import NrEncoder
from fddsim.schemes.nr.encoder.etype2 import EnhancedType2Encoder
from fddsim.schemes.nr.encoder.port_selection import Release16Encoder, Release17Encoder
from fddsim.schemes.nr.encoder.type1 import Type1Encoder
from fddsim.schemes.nr.encoder.type2 import Type2Encoder


def _one_of(*allowed: int, rule: str) -> AfterValidator:
    def check(value: int) -> int:
        if value not in allowed:
            listed = f"{', '.join(map(str, allowed[:-1]))} or {allowed[-1]}"
            raise ValueError(f"expected {listed} ({rule}), got {value}.")
        return value

    return AfterValidator(check)


def _read_mode(value: object) -> object:
    text = str(value).lower()
    if text.lstrip("0") not in ("1", "2", "a", "b"):
        raise ValueError(f"expected 1 or 2 ({_TYPE1}), or a or b from 48 ports on, got {value}.")
    return int(text) if text.isdigit() else text


_TYPE1, _TYPE2, _ETYPE2 = "TS 38.214 5.2.2.2.1", "TS 38.214 5.2.2.2.3", "TS 38.214 5.2.2.2.5"
_PORTS = "TS 38.214 5.2.2.2.7"
_RANK = "the rank that the encoder reports"
_MAX_RANK = "ranks 1 to this are allowed, which sizes part 1; by default the same as `rank`"
_PMI = "one PMI per subband, or one for the whole band"

_Type1Rank = Annotated[int, _one_of(*range(1, 9), rule=_TYPE1)]
_Type2Rank = Annotated[int, _one_of(1, 2, rule=_TYPE2)]
_EnhancedRank = Annotated[int, _one_of(1, 2, 3, 4, rule=_ETYPE2)]


class Type1Options(SchemeOptions):
    """The options of `type1`."""

    mode: Annotated[int | str, BeforeValidator(_read_mode)] = Field(
        1,
        description="`codebookMode`: 1, or 2 to choose among four beams on each subband. From 48 "
        "ports on it is a, which 1 then stands for, or b to choose each layer's beam freely",
    )
    pmi: Literal["subband", "wideband"] = Field("subband", description=_PMI)
    li: bool | None = Field(None, description="whether the report names its strongest layer, LI")
    rank: _Type1Rank = Field(1, description=f"{_RANK}: 1 to 8")
    max_rank: _Type1Rank | None = Field(None, description=_MAX_RANK)


class Type2Options(SchemeOptions):
    """The options of `type2`."""

    l: Annotated[int, _one_of(2, 3, 4, rule=_TYPE2)] = Field(  # noqa: E741
        4, description="`numberOfBeams`, L: 2, 3 or 4"
    )
    psk: Annotated[int, _one_of(4, 8, rule=_TYPE2)] = Field(
        8, description="`phaseAlphabetSize`: 4 or 8"
    )
    subband_amplitude: bool = Field(
        True,
        description="`subbandAmplitude`: one amplitude bit per subband for strong coefficients",
    )
    pmi: Literal["subband", "wideband"] = Field("subband", description=_PMI)
    rank: _Type2Rank = Field(1, description=f"{_RANK}: 1 or 2")
    max_rank: _Type2Rank | None = Field(None, description=_MAX_RANK)


class EnhancedType2Options(SchemeOptions):
    """The options of `etype2`."""

    combination: Annotated[int, _one_of(*range(1, 9), rule="TS 38.214 Table 5.2.2.2.5-1")] = Field(
        6, description="`paramCombination`: 1 to 8"
    )
    r: Annotated[int, _one_of(1, 2, rule=_ETYPE2)] | None = Field(
        None,
        description="PMI subbands per CQI subband, R: 1 or 2; by default 2 above 19 subbands "
        "for combinations 1 to 6, and otherwise 1",
    )
    half_first: bool | None = Field(
        None,
        description="with r=2, the band starts in the upper half of a CQI subband, so the first "
        "PMI subband has a CQI of its own; `audit --first-prb` sets it",
    )
    rank: _EnhancedRank = Field(1, description=f"{_RANK}: 1 to 4")
    max_rank: _EnhancedRank | None = Field(None, description=_MAX_RANK)


class DopplerOptions(EnhancedType2Options):
    """The options of `etype2-doppler`."""

    combination: Annotated[int, _one_of(*range(1, 10), rule="TS 38.214 Table 5.2.2.2.10-1")] = (
        Field(7, description="`paramCombination-Doppler`: 1 to 9, numbered unlike `etype2`'s")
    )
    r: Annotated[int, _one_of(1, 2, rule=_ETYPE2)] | None = Field(
        None,
        description="PMI subbands per CQI subband, R: 1 or 2; by default 2 above 19 subbands "
        "for combinations 1 to 7, and otherwise 1",
    )
    n4: Annotated[int, _one_of(1, 2, 4, 8, rule="TS 38.214 5.2.2.2.10")] = Field(
        4, description="`vectorLengthDD`, the intervals of a report: 1, 2, 4 or 8"
    )
    d: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="the slots of an interval; by default 1, and in a run enough for the intervals "
        "to cover the report period",
    )
    td_cqi: Literal["1-1", "1-2", "2"] = Field(
        "1-1",
        description="`tdCQI`: one CQI for the window's first slot, one for its first and last "
        "slots, or one for each half",
    )
    subband_cqi: bool = Field(
        True,
        description="with td_cqi=2, whether the second CQI has a value for each subband; a run "
        "follows `feedback.subband_cqi`",
    )

    def settled_for_run(self, period: int, subband_cqi: bool) -> Self:
        """These options for reports every `period` slots, with or without subband CQI."""
        settled: dict[str, Any] = {"d": self.d or -(-period // self.n4)}
        if self.td_cqi == "2" and subband_cqi != self.subband_cqi:
            settled["subband_cqi"] = subband_cqi
        return self.model_copy(update=settled)


class PortSelectionOptions(SchemeOptions):
    """The options of `etype2-ps`."""

    release: Annotated[int, _one_of(16, 17, rule="Release 19 is 17 with ports=48 or 64")] = Field(
        17, description="16 selects neighbouring beams, and 17 any pairs of a beam and a delay"
    )
    ports: Annotated[int, _one_of(*PORTS, *RELEASE_19_PORTS, rule=_PORTS)] | None = Field(
        None,
        description="the CSI-RS ports that are precoded for each UE: 4, 8, 12, 16, 24 or 32, or "
        "Release 19's 48 or 64; by default 32, or the most that a smaller array has antennas for",
    )
    combination: Annotated[int, _one_of(*range(1, 9), rule=_PORTS)] | None = Field(
        None,
        description="`paramCombination`: 1 to 8 in Release 17 and 1 to 6 in Release 16; by "
        "default 6, and where that is not allowed 4 in Release 17 and 2 in Release 16",
    )
    n: Annotated[int, _one_of(2, 4, rule=_PORTS)] | None = Field(
        None,
        description="`valueOfN`, the window of Release 17's two delays in combinations 5 to 8: 2, "
        "the default, or 4",
    )
    d: int | None = Field(
        None,
        ge=1,
        le=4,
        description="`portSelectionSamplingSize`, the step of Release 16's first port: 1, the "
        "default, to L",
    )
    r: Annotated[int, _one_of(1, 2, rule=_ETYPE2)] | None = Field(
        None,
        description="PMI subbands per CQI subband, R: 1 or 2; by default 2 above 19 subbands, but "
        "always 1 in Release 17's combinations 1 to 4",
    )
    half_first: bool | None = Field(None, description="as for `etype2`")
    rank: _EnhancedRank = Field(1, description=f"{_RANK}: 1 to 4")
    max_rank: _EnhancedRank | None = Field(None, description=_MAX_RANK)


def _type1(options: Type1Options, panel: Panel, subbands: int) -> Type1Base:
    common: dict[str, Any] = {"wideband": options.pmi == "wideband", "li": bool(options.li)}
    common |= {"rank": options.rank, "max_rank": options.max_rank}
    if panel in LARGE_PANELS:
        if options.mode == 2:
            raise InputError(
                f"{_TYPE1}a has no mode 2 for {panel.ports} ports. Set mode=a or mode=b."
            )
        return (ModeBCodebook if options.mode == "b" else ModeACodebook)(panel, subbands, **common)
    if isinstance(options.mode, str):
        raise InputError(
            f"{_TYPE1}a has mode {options.mode} for the arrays "
            f"{', '.join(map(str, LARGE_PANELS))}, got {panel}. Use one, or set mode=1 or mode=2."
        )
    return Type1Codebook(panel, subbands, mode=options.mode, **common)


def _type2(options: Type2Options, panel: Panel, subbands: int) -> Type2Codebook:
    return Type2Codebook(
        panel,
        subbands,
        beams=options.l,
        psk=options.psk,
        subband_amplitude=options.subband_amplitude,
        wideband=options.pmi == "wideband",
        rank=options.rank,
        max_rank=options.max_rank,
    )


def _etype2(options: EnhancedType2Options, panel: Panel, subbands: int) -> EnhancedType2Codebook:
    return EnhancedType2Codebook(panel, subbands, **options.model_dump())


def _doppler(options: DopplerOptions, panel: Panel, subbands: int) -> DopplerCodebook:
    return DopplerCodebook(panel, subbands, **options.model_dump(exclude_none=True))


def _port_selection(
    options: PortSelectionOptions, panel: Panel, subbands: int
) -> Release16PortSelection | Release17PortSelection:
    if panel.polarisations != 2 or panel.ports < PORTS[0]:
        raise InputError(
            f"port selection needs a dual-polarised array of 4 antennas or more, got {panel}. "
            "Use a larger one."
        )
    ports = options.ports or max(count for count in PORTS if count <= panel.ports)
    given = options.model_dump(exclude={"release", "ports"}, exclude_none=True)
    foreign, owner = ("d", 16) if options.release == 17 else ("n", 17)
    if foreign in given:
        raise InputError(f"{foreign} belongs to Release {owner}. Set release={owner}, or drop it.")
    if options.release == 17:
        usual = 4 if ports in (4, 12) or subbands == 1 else 6
        return Release17PortSelection(ports, subbands, **{"combination": usual, **given})
    if ports > panel.ports:
        raise InputError(
            f"Release 16's ports are orthogonal beams, and the array {panel} has only "
            f"{panel.ports}. Lower ports, or set release=17."
        )
    return Release16PortSelection(
        ports, subbands, **{"combination": 6 if ports > 4 else 2, **given}
    )


def _port_encoder(options: PortSelectionOptions, codebook: Any) -> NrEncoder:
    return Release17Encoder(codebook) if options.release == 17 else Release16Encoder(codebook)


DEFINITIONS = {
    "type1": Definition(
        "5G NR Type I single panel: one beam per layer",
        Type1Options,
        _type1,
        lambda options, codebook: Type1Encoder(codebook),
    ),
    "type2": Definition(
        "5G NR Release 15 Type II: a combination of beams on each subband",
        Type2Options,
        _type2,
        lambda options, codebook: Type2Encoder(codebook),
    ),
    "etype2": Definition(
        "5G NR Release 16 enhanced Type II: a combination of beams and delays",
        EnhancedType2Options,
        _etype2,
        lambda options, codebook: EnhancedType2Encoder(codebook),
    ),
    "etype2-doppler": Definition(
        "5G NR Release 18 predicted PMI: beams, delays and Doppler shifts over several intervals",
        DopplerOptions,
        _doppler,
        lambda options, codebook: EnhancedType2Encoder(codebook),
    ),
    "etype2-ps": Definition(
        "5G NR Release 17 or 16 port selection: a combination of CSI-RS ports precoded for the UE",
        PortSelectionOptions,
        _port_selection,
        _port_encoder,
    ),
}
