"""A scheme on a bandwidth part given in PRBs, as standards engineers state it."""

from fddsim.base.errors import InputError
from fddsim.base.settings import validate
from fddsim.schemes.definition import SCHEMES
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.spec import join_spec, split_spec

_USUAL_SUBBANDS = 25


def parse_on_grid(
    text: str,
    array: str,
    subbands: int | None,
    prbs: int | None,
    subband_size: int | None,
    first_prb: int,
) -> Scheme:
    """The scheme for `subbands`, or for those that TS 38.214 5.2.1.4 makes of `prbs`."""
    if prbs is None and subband_size is None:
        if first_prb:
            raise InputError("--first-prb places a bandwidth part. Give --prbs and --subband-size.")
        return parse_scheme(text, array, _USUAL_SUBBANDS if subbands is None else subbands)
    if prbs is None or subband_size is None or subbands is not None:
        raise InputError("give either --subbands, or both --prbs and --subband-size.")
    from fddsim.schemes.nr.codebook.subbands import count_subbands

    whole = count_subbands(prbs, subband_size, first_prb)
    name, given = split_spec(text)
    options = SCHEMES.get(name).options
    if "half_first" not in options.model_fields:
        return parse_scheme(text, array, whole)
    if "half_first" in given:
        raise InputError("--first-prb settles the option half_first. Leave the option out.")
    # The scheme's own reading of R decides, however the number was written.
    r = validate(options, given, "option").model_dump()["r"] or 1
    if r == 2 and 2 * (first_prb % subband_size) >= subband_size:
        text = join_spec(name, given | {"half_first": "on"})
    return parse_scheme(text, array, count_subbands(prbs, subband_size, first_prb, r))
